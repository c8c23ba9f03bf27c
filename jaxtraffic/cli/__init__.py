"""The `jaxtraffic` command: demo, assign, calibrate, tolls, projects and compare."""

import io
import os
import sys
from collections.abc import Sequence

from ..errors import ConvergenceError, InputError, warnings_to
from .outputs import check_outputs
from .parser import build_parser
from .reading import with_flags


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 if a solve failed, 2 for bad input, or 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = build_parser().parse_args(arguments)
        check_outputs(options)
        with warnings_to(_show_warning):
            options.run(options)
        sys.stdout.flush()
    except (InputError, ConvergenceError, MemoryError) as error:
        print(f"jaxtraffic: {_on_one_line(with_flags(error)) or 'Out of memory.'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has seen enough. Keep the exit from flushing again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _on_one_line(message: str) -> str:
    title, *items = message.split("\n- ")
    return " ".join(" ".join([title, *(f"({k}) {item}" for k, item in enumerate(items, 1))]).split())


def _show_warning(message: str) -> None:
    print(f"warning: {with_flags(message)}", file=sys.stderr)
