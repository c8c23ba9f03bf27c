"""The options that make a day of one hour, and that let its trips respond to cost."""

import argparse
from typing import Any

from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..io.build import require_hourly
from ..model.demand import ExponentialDemand
from ..model.periods import Period
from ..model.problem import Problem
from ..model.time_choice import TimeChoice


def with_periods(problem: Problem, texts: list[str]) -> Problem:
    """Each text is `NAME=FACTOR:HOURS`, where the factor gives the trips of the whole period."""
    if problem.periods:
        raise InputError(
            f"--period does not apply, as the trips have periods: {', '.join(problem.period_names)}."
        )
    require_hourly(problem)
    periods = []
    for text in texts:
        name, _, numbers = text.rpartition("=")
        try:
            factor, hours = map(float, numbers.split(":"))
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--period {text}: write NAME=FACTOR:HOURS, as in am=2.4:2.")
        periods.append(Period(name, factor, hours))
    return problem.replace(periods=periods)


def wants_response(problem: Problem, options: argparse.Namespace) -> bool:
    """Whether `--elasticity` or `--time-choice` is given. They are checked here, before any solve."""
    if options.elasticity is not None and not -float("inf") < options.elasticity <= 0:
        raise InputError(f"--elasticity must be zero or less, such as -0.3, not {options.elasticity:g}.")
    if options.time_choice is not None and not 0 < options.time_choice < float("inf"):
        raise InputError(f"--time-choice must be positive, such as 0.08, not {options.time_choice:g}.")
    if options.time_choice is not None:
        require_periods(problem, "--time-choice")
    is_wanted = bool(options.elasticity or options.time_choice)
    if is_wanted and problem.is_elastic:
        raise InputError(
            "This problem's trips respond to cost already. Leave out --elasticity and --time-choice."
        )
    return is_wanted


def require_periods(problem: Problem, option: str) -> None:
    if not problem.periods:
        raise InputError(
            f"{option} needs periods. Give trips by period, or state some as in --period am=2.4:2."
        )


def responding(problem: Problem, base: Equilibrium, options: argparse.Namespace) -> Problem:
    """The problem whose trips respond to cost, and are those of `base` at its costs."""
    if options.time_choice is not None:
        return problem.replace(
            time_choice=TimeChoice.through(base, options.time_choice, options.elasticity or 0)
        )

    def demands(period: str | None) -> dict[Any, Any]:
        return {
            name: ExponentialDemand.through(base, options.elasticity, user_class=name, period=period)
            for name in base.class_names or [None]
        }

    if not problem.periods:
        return problem._with_demands(list(demands(None).values()))
    own = [demands(name) if problem.classes else demands(name)[None] for name in problem.period_names]
    return problem.replace(periods=[p.replace(demand=d) for p, d in zip(problem.periods, own, strict=True)])
