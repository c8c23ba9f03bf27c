"""One call of a reader: the arguments that all readers take, and what was assumed or is left open."""

import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any, Self, TypedDict, TypeVar

import numpy as np

from ...errors import InputError, require_choice, warn
from .cells import words
from .table import Table

Function = TypeVar("Function", bound=Callable[..., Any])
ByLinkType = float | Mapping[Any, float] | None
_SWITCHES = {"through_zones", "capacity_per_lane", "capacity_per_hour", "ban_unlisted_turns"}


class Options(TypedDict, total=False):
    """The arguments of every reader of networks, as `from_tables` describes them."""

    nodes: Any
    turns: Any
    columns: Mapping[str, Any] | None
    ignore: str | Iterable[str] | None
    encoding: str | None
    decimal: str | None
    zones: str | None
    through_zones: bool | None
    length_unit: str | None
    speed_unit: str | None
    time_unit: str | None
    speed: ByLinkType
    lanes: ByLinkType
    lane_capacity: ByLinkType
    capacity_per_lane: bool | None
    hours: float | Mapping[Any, float | str] | None
    capacity_per_hour: bool | None
    day: str | None
    pce: Mapping[Any, float] | None
    toll_weight: float | None
    distance_weight: float | None
    ban_unlisted_turns: bool | None


def takes_options(reader: Function) -> Function:
    """Spells out `**options` in a reader's signature, for help texts and completion."""
    signature, keyword = inspect.signature(reader), inspect.Parameter.KEYWORD_ONLY
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = [inspect.Parameter(name, keyword, default=None) for name in Options.__annotations__]
    vars(reader)["__signature__"] = signature.replace(parameters=own + shared)
    return reader


class Reading:
    """A context that ends in one error with all that is open, or else in at most one warning.

    Attributes:
        given: The user's arguments.
        stated: What the file or its format says in place of an argument.
        chosen: The entries of `columns=`, by the table that they belong to.
        marks: By separator, the `Table.marks` of the first file that has it.
    """

    def __init__(self, options: Mapping[str, Any] | None = None):
        if unknown := (options or {}).keys() - Options.__annotations__.keys():
            raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
        self.given = {name: value for name, value in (options or {}).items() if value is not None}
        self.stated: dict[str, Any] = {}
        self.chosen: dict[str, dict[str, Any]] = defaultdict(dict)
        self.marks: dict[str, Callable[[], set[str]]] = {}
        require_choice("decimal", self.get("decimal", "."), (".", ","))
        for name in self.given.keys() & _SWITCHES:
            if self.given[name] not in (True, False):
                raise InputError(f"{name} must be True or False, not {self.given[name]!r}.")
        ignored = self.given.get("ignore", ())
        self._ignored = set(map(words, [ignored] if np.isscalar(ignored) else ignored))
        self._is_warning: dict[str, bool] = {}
        self._open: list[str] = []

    def get(self, name: str, default: Any = None) -> Any:
        """An argument, or else what the file states, or else `default`."""
        found = self.given.get(name, self.stated.get(name))
        return default if found is None else found

    def ignores(self, name: Any) -> bool:
        return words(name) in self._ignored

    def note(self, remark: str) -> None:
        """Record how the file or a documented default settled something."""
        self._is_warning.setdefault(remark, False)

    def converted(self, option: str, value: Any, remark: str) -> None:
        """Note a conversion that links added later may need too. `conversions` finds it in the notes."""
        self.note(f"{remark} ({option}={value!r}).")

    def warn(self, remark: str) -> None:
        """Record an estimate that the data cannot do without, or a loss that cannot change the flows."""
        self._is_warning[remark] = True

    def leave_open(self, question: str | None) -> None:
        """The input will be refused. Reading goes on, so that one message can name all that is open."""
        if question and question not in self._open:
            self._open.append(question)

    def unless_ignored(self, name: str, question: str) -> None:
        """Leave something open that `ignore=[name]` settles."""
        if not self.ignores(name):
            self.leave_open(f"{question}, or pass ignore={[name]!r} to go on without.")

    def doubt(self, table: Table, wrong: Any, role: str, question: str) -> None:
        """Leave open the first cell that is `wrong`, in a column that the user may ignore."""
        if fault := table.fault(wrong, role, question):
            self.unless_ignored(str(table[role].label), fault.removesuffix("."))

    @contextmanager
    def during(self, period: str | None) -> Iterator["Reading"]:
        """For reading a table again as it stands in one period. Only what is new is kept.

        Without a period, nothing is.
        """
        own = copy(self)
        own._is_warning, own._open = {}, []
        try:
            yield own
        except InputError as error:
            raise InputError(f"In period {period}: {error}" if period else str(error)) from None

        for question in own._open if period else ():
            if _is_new(question, self._open):
                self.leave_open(f"In period {period}: {question}")
        for remark, is_warning in own._is_warning.items() if period else ():
            if is_warning and _is_new(remark, self._is_warning):
                self.warn(f"In period {period}: {remark}")

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._is_warning)

    def require_settled(self) -> None:
        if self._open:
            questions, self._open = self._open, []
            raise InputError(_as_list(f"The input leaves {len(questions)} things open:", questions))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError) and self._open:
            self.leave_open(str(error))
        elif error is not None:
            return
        self.require_settled()
        if remarks := [remark for remark, is_warning in self._is_warning.items() if is_warning]:
            warn(_as_list("About this input:", remarks))


def conversions(notes: Iterable[str]) -> dict[str, str]:
    """The arguments that `Reading.converted` noted. Notes stay with a problem that is edited or saved."""
    return dict(re.findall(r"(?m)\((\w+)=([^()]+)\)\.$", "\n".join(notes)))


def count(number: int | np.integer, noun: str) -> str:
    """A number with its noun, such as "1 link" or "2,950 links"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _is_new(remark: str, earlier: Iterable[str]) -> bool:
    """Remarks that differ only in their counts, and so in plurals, are the same."""
    bare, *others = (re.sub(r"[\d,]|s\b", "", each) for each in (remark, *earlier))
    return not any(each.endswith(bare) for each in others)


def _as_list(title: str, items: list[str]) -> str:
    return items[0] if len(items) == 1 else "\n- ".join([title, *items])
