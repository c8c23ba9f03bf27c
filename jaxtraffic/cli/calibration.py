"""`calibrate`, and the validation that `assign --counts` prints."""

import argparse
import math
import sys
from functools import partial
from typing import Any

from .. import plot
from ..calibration import fitting
from ..calibration.result import Calibration
from ..calibration.validation import CRITERIA, Validation, validate
from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..inputs.reader.reading import count
from ..storage.files import save
from . import outputs, summary
from .reading import given, observation_options, read_problem

_MEASURES = {
    "geh_below_5": ("Counts with GEH below 5", "{:.1%}", "above 85%"),
    "rmse_percent": ("RMSE over the mean count", "{:.1f}%", "below 30%"),
    "slope": ("Slope", "{:.3f}", None),
    "r2": ("R squared", "{:.3f}", None),
    "screenlines_within_5_percent": ("Screenlines within 5%", "{:.1%}", None),
    "journeys_within_15_percent": ("Journeys within 15%", "{:.1%}", "above 85%"),
}
_ENDINGS = {
    "max_evaluations": "The fit was cut short. Raise --max-evaluations to finish it.",
    "max_seconds": "The fit was cut short. Raise --max-seconds to finish it.",
    "interrupted": "The fit was interrupted. This is the best that it had found.",
}
_CHANGES_LISTED = 5


def add_observations(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    add = parser.add_argument_group("observations").add_argument
    add("--counts", metavar="FILE", help="a table of links and observed vehicles an hour")
    add("--journeys", metavar="FILE", help="a table of routes' links and observed times")
    return parser


def add_fit(parser: argparse.ArgumentParser) -> None:
    add = add_observations(parser).add_argument_group("fitting").add_argument
    add(
        "--cost", nargs="+", action="extend", metavar="NAME", help="parameters to fit, such as b power (none)"
    )
    add("--by", metavar="COLUMN", help="the links' column that gives their kind (one kind)")
    add("--demand", action=argparse.BooleanOptionalAction, help="fit the matrix (yes)")
    add("--hold-out", type=float, metavar="SHARE", help="of the counts, to test the fit on (0)")
    add("--seed", type=int, help="chooses those counts (0)")
    add("--max-evaluations", type=int, metavar="N", help="a budget in equilibrium solves")
    add("--max-seconds", type=float, metavar="S", help="a budget in time")


def calibrate(options: argparse.Namespace) -> None:
    if options.counts is None and options.journeys is None:
        raise InputError("There is nothing to calibrate to. Give --counts, --journeys or both.")
    problem = read_problem(options)
    outputs.check_layer(problem, options)
    if options.plot is not None and options.counts is None:
        raise InputError("--plot maps the counts, so it needs --counts.")
    print(summary.heading(problem), flush=True)
    settings = given(options, "demand", "hold_out", "seed", "max_evaluations", "max_seconds")
    result = fitting.calibrate(
        problem,
        options.counts,
        options.journeys,
        cost=[name for names in options.cost or () for name in names.split(",")],
        by=options.by,
        solver_options=given(options, "gap", "max_steps", "unreachable"),
        progress=sys.stderr.isatty(),
        **settings | observation_options(options),
    )
    ending = f"The fit converged in {result.evaluations} solves." if result.converged else None
    print(
        *summary.left_out(result.equilibrium),
        ending or _ENDINGS.get(result.status, summary.ending(result)),
        sep="\n",
    )
    blocks = [
        _before_and_after(result),
        *_parameters(result),
        *(_changes(result) if "demand" in result.x else ()),
    ]
    print("", "\n\n".join(blocks), sep="\n")
    save(result.problem, options.save, overwrite=options.force)
    outputs._announce(options.save)
    outputs.write_table(result.equilibrium, options)
    outputs.write_map(partial(plot.misfit, result), options)


def validation(eq: Equilibrium, options: argparse.Namespace) -> list[str]:
    """The lines for `assign`: none without observations."""
    if options.counts is None and options.journeys is None:
        return []
    fit = validate(eq, options.counts, options.journeys, **observation_options(options))
    rows = [[_sizes(fit), "model", "criterion", ""]]
    for name, (value, _, met) in zip(fit.criteria().index, fit.criteria().to_numpy(), strict=True):
        rows.append([_MEASURES[name][0], _shown(name, value), _criterion(name), "met" if met else "not met"])
    blocks = [summary._aligned(rows)]
    if len(fit.counts):
        sizes, names = fit.by_size().query("counts > 0"), ["geh_below_5", "rmse_percent"]
        rows = [
            [f"{size}", f"{row['counts']:,.0f}", *(_shown(n, row[n]) for n in names)]
            for size, row in sizes.iterrows()
        ]
        blocks.append(summary._aligned([["Vehicles an hour", "counts", "GEH below 5", "RMSE"], *rows]))
    if len(screenlines := fit.screenlines.astype(object)):
        labels = screenlines.drop(columns=["observed", "modelled", "difference", "percent", "geh"])
        names = [
            ", ".join(str(part) for part in row if isinstance(part, str | int)) for row in labels.itertuples()
        ]
        table = screenlines.set_axis(names)[["observed", "modelled", "percent"]]
        blocks.append(_compared("Screenline", table, "difference"))
    return ["", "\n\n".join(blocks)]


def _before_and_after(result: Calibration) -> str:
    table: Any = result.summary()
    rows = [
        [
            _sizes(result.fitted),
            *(when if part == "fitted" else f"held out, {when}" for part, when in table),
            "criterion",
        ]
    ]
    for name in (name for name in _MEASURES if name in table.index):
        rows.append(
            [_MEASURES[name][0], *(_shown(name, value) for value in table.loc[name]), _criterion(name)]
        )
    return summary._aligned(rows)


def _parameters(result: Calibration) -> list[str]:
    def error(value: float) -> str:
        return (
            "not fitted" if math.isnan(value) else "not determined" if math.isinf(value) else f"{value:.2g}"
        )

    table = result.parameters
    rows = [
        [f"{name}, {kind}", f"{start:.4g}", f"{estimate:.4g}", error(standard_error)]
        for (name, kind), start, estimate, standard_error in table.itertuples()
    ]
    return [summary._aligned([["Parameter", "start", "estimate", "standard error"], *rows])] if rows else []


def _changes(result: Calibration) -> list[str]:
    lengths, largest = result.trip_lengths(), result.largest_changes(_CHANGES_LISTED)
    bands = [
        f"{b.left:g} to {b.right:g}" if b.right < math.inf else f"{b.left:g} or more" for b in lengths.index
    ]
    pairs = [", ".join([*map(str, others), f"{origin} to {end}"]) for *others, origin, end in largest.index]
    tables = {
        "Matrix": result.demand_change().rename(index=lambda name: name[0].upper() + name[1:]),
        f"Trips by {lengths.index.name}": lengths.set_axis(bands),
        "Largest changes": largest.set_axis(pairs),
    }
    return [
        _compared(title, table[["before", "after", "percent"]])
        for title, table in tables.items()
        if len(table)
    ]


def _compared(title: str, table: Any, change: str = "change") -> str:
    """A table of two figures and a percentage."""
    rows = [
        [name, *summary._figures([one, other]), f"{percent:+z.1f}%" if math.isfinite(percent) else ""]
        for name, one, other, percent in table.itertuples()
    ]
    return summary._aligned([[title, *table.columns[:2], change], *rows])


def _sizes(fit: Validation) -> str:
    sizes = {"count": len(fit.counts), "journey": len(fit.journeys)}
    return ", ".join(count(size, noun) for noun, size in sizes.items() if size)


def _shown(name: str, value: float) -> str:
    return "" if math.isnan(value) else _MEASURES[name][1].format(value)


def _criterion(name: str) -> str:
    return _MEASURES[name][2] or CRITERIA[name][0]
