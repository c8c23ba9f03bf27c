"""The commands' arguments and help."""

import argparse
from collections.abc import Callable
from typing import NoReturn

from .. import __version__
from ..design.objectives import NAMED
from ..errors import InputError
from . import calibration, commands, projects
from .demo import demo
from .reading import READER_OPTIONS, flag

_OUTPUTS = {
    "plot": ("FILE.png", "write a map"),
    "save": ("FILE.h5", "save the result, for compare or jt.load"),
    "report": ("FILE.html", "write a page that compares before and after"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxtraffic", description="Traffic equilibrium and toll design.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxtraffic {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[argparse.Namespace], None], purpose: str, *outputs: str, **always: str
    ) -> argparse.ArgumentParser:
        """`always` names the files to write even if no option asks for them."""
        sub = subparsers.add_parser(run.__name__, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("-o", "--output", metavar="FILE.csv", help="write the link table")
        for name in outputs:
            metavar, text = _OUTPUTS[name]
            sub.add_argument(
                flag(name), metavar=metavar, help=f"{text} ({always[name]})" if name in always else text
            )
        sub.add_argument("--force", action="store_true", help="replace output files that exist")
        sub.set_defaults(run=run, always=always)
        return sub

    study = command(
        demo,
        "write the page of a toll study on a generated city",
        *_OUTPUTS,
        plot="jaxtraffic-demo.png",
        report="jaxtraffic-demo.html",
    )
    study.add_argument("--size", type=int, default=16, help="intersections along each side (16)")
    study.add_argument("--seed", type=int, default=0, help="another seed gives another city (0)")
    assign = command(commands.assign, "find the equilibrium and write the link table", "plot", "save")
    purpose = "fit the matrix and the delay to counts and journey times, and save the problem"
    calibrate = command(calibration.calibrate, purpose, "plot", "save", save="calibrated.h5")
    calibration.add_fit(_add_problem(calibrate))
    tolls = command(commands.tolls, "design tolls, and compare before and after", *_OUTPUTS)
    for each in (assign, tolls):
        _add_response(_add_problem(each))
    calibration.add_observations(assign)
    _add_search(tolls)
    choosing = command(projects.projects, "choose which projects to build within a budget", *_OUTPUTS)
    choosing.add_argument("--table", metavar="FILE.csv", help="write the table of projects")
    _add_response(_add_problem(choosing))
    projects.add_arguments(choosing)
    compare = command(
        commands.compare, "report on two saved results", "plot", "report", report="comparison.html"
    )
    for name in ("before", "after"):
        compare.add_argument(name, metavar=name.upper(), help="a file from --save or jt.save")
    return parser


def _add_problem(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument(
        "net",
        metavar="NET",
        help="a TNTP file or folder, a table or GIS layer of links, a GMNS folder, an AequilibraE project, "
        "a saved problem or a dataset",
    )
    parser.add_argument(
        "trips", metavar="TRIPS", nargs="?", help="a TNTP or OMX file, a table, or a project's matrix"
    )
    reading, solving = parser.add_argument_group("reading"), parser.add_argument_group("solving")
    for name, settings in READER_OPTIONS.items():
        reading.add_argument(flag(name), dest=name, **settings)
    reading.add_argument(
        "--period",
        action="append",
        metavar="NAME=FACTOR:HOURS",
        help="a period with FACTOR times the trips, as am=2.4:2; repeatable",
    )
    add = solving.add_argument
    add(
        "--value-of-time",
        type=float,
        metavar="V",
        help="money per unit of the network's time, to give tolls in money",
    )
    add("--gap", type=float, help="the relative gap to reach (1e-12)")
    add("--max-steps", type=int, metavar="N", help="steps before a solve gives up")
    add("--unreachable", choices=["error", "skip"], help="for trips without a route (error)")
    return parser


def _add_response(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how trips respond").add_argument
    add("--elasticity", type=float, metavar="E", help="of the trips to their cost, such as -0.3 (0)")
    add(
        "--time-choice", type=float, metavar="THETA", help="a logit choice of period, such as 0.08 per minute"
    )


def _add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("design").add_argument
    add("--links", nargs="+", metavar="LINK", help="link ids or TAIL,HEAD pairs (all links)")
    add(
        "--cordon",
        nargs="+",
        action="append",
        default=[],
        metavar="NODES",
        help="one toll to enter these nodes",
    )
    add("--by-period", action="store_true", help="a price for each period, not one for all day")
    add("--objective", choices=list(NAMED), help="(total_time, or welfare if demand responds)")
    add("--lower", type=float, metavar="TOLL", help="the least toll (0)")
    add("--upper", type=float, metavar="TOLL", help="the greatest toll (none)")
    add("--max-tolled", type=int, metavar="K", help="toll at most K of the links")
    add("--method", choices=["bundle", "dfo"], help="(bundle)")
    add("--starts", type=int, metavar="N", help="more starts look further (1)")
    add("--seed", type=int, help="for the search's random choices (0)")
    add("--max-evaluations", type=int, metavar="N", help="a budget in equilibrium solves")
    add("--max-seconds", type=float, metavar="S", help="a budget in time")
