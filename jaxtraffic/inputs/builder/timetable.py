"""What a table of links by time of day, such as GMNS's link_tod.csv, says of each period."""

from collections.abc import Sequence

import numpy as np

from ...errors import require_choice
from ...labels.links import rows_by_key
from ..reader.cells import as_id, blanks, key, words
from ..reader.clock import DAYS, MINUTES, Window, as_window
from ..reader.reading import Reading
from ..reader.table import Mask, Table
from .doubts import has_numbers
from .edits import Changes, values, varying_roles
from .links import Links
from .periods import Span
from .vocabulary import BY_TIME


def changes_by_time(links: Links, spans: Sequence[Span], reading: Reading) -> list[Changes]:
    """For each period. A value must hold throughout it, on every day of the week that it may fall on."""
    if (day := reading.get("day")) is not None:
        require_choice("day", day := str(day).lower(), ("weekday", *DAYS))
    if (table := links.source.by_time) is None:
        return [{} for _ in spans]
    if not spans:
        reading.unless_ignored(
            "link_tod.csv",
            f"{table.source} changes links by time of day, but the trips do not say when they are. "
            "Give their period, as in hours={'am': '07:00-09:00'}",
        )
        return []
    for column in table.spare:
        if has_numbers(column) and not key(column.label).endswith("id"):
            fault = f"{table.source}: the column {column.label} would not be applied. Remove it"
            reading.unless_ignored(str(column.label), fault)
    cells = {role: values(table, role) for role in varying_roles(reading) if table.has_values(role)}
    timetable = _Timetable(table, links, cells, spans, reading)
    days = DAYS if day is None else DAYS[1:6] if day == "weekday" else (day,)
    return [timetable.during(span, days) for span in spans]


class _Timetable:
    def __init__(self, table: Table, links: Links, cells: Changes, spans: Sequence[Span], reading: Reading):
        self.table, self.cells, self.reading, self.size = table, cells, reading, len(links.ids)
        self.own = {role: values(links.table, role) for role in cells}
        rows = links.source.links
        ids = rows.ids("link") if "link" in rows else range(1, len(rows) + 1)
        ways, named = rows_by_key(as_id(ids[row]) for row in links.rows), list(map(as_id, table.ids("link")))
        table.refuse([id not in ways for id in named], "link", f"{rows.source} has no link {{}}")
        self.ways = [ways[id] for id in named]  # A two-way row changes in both directions.

        defined = {words(name): window for name, window in links.source.time_sets.items()}
        texts = [table.each(role, lambda text: str(as_id(text) or text), object) for role in BY_TIME[1:]]
        self.names = np.array([words(name or times) for name, times in zip(*texts, strict=True)])
        known = {text: defined.get(words(text)) or as_window(text) for text in {*texts[0], *texts[1]}}
        self.windows = [known[times] or known[name] for name, times in zip(*texts, strict=True)]
        self.is_named = np.isin(self.names, [words(span.name) for span in spans])
        self.has_window = np.array([window is not None for window in self.windows])
        is_wrong = (texts[1] != "") & np.array([known[times] is None for times in texts[1]])
        fault = "{} is no time of day. Write it as in 01111100_0700_0900"
        table.refuse(is_wrong & ~self.is_named, "time_day", fault)
        fault = "{} is no period of the trips, and is not in time_set_definitions.csv. Define it there"
        table.refuse(~self.has_window & ~self.is_named, "timeday_id", fault)

    def during(self, span: Span, days: Sequence[str]) -> Changes:
        if span.window and not (days := [day for day in days if day in span.window.days]):
            self.reading.leave_open(f"The period {span.name} does not fall on that day. Correct day=.")
            return {}
        masks = [self._states(span, day) for day in days]
        distinct = {np.array(each).tobytes(): each for each in masks}.values()
        by_day = [[self._in_force(rows) for rows in each] for each in distinct]
        for states in by_day:
            if (rows := self._differing(states)) is not None:
                self._refuse_part(span, rows)
                return states[0][0]
        if self._differing([states[0] for states in by_day]) is not None:
            self.reading.leave_open(
                f"{self.table.source} differs from day to day. Say which day the trips are for, "
                "as in day='weekday' or day='sunday'."
            )
        return by_day[0][0][0]

    def _states(self, span: Span, day: str) -> list[Mask]:
        """The rows that apply, for each stretch of the period in which they are the same."""
        is_own = self.names == words(span.name)
        minutes = span.window.minutes if span.window else np.ones(MINUTES, bool)
        windows = list(dict.fromkeys(self.windows))
        covers = np.array(
            [w.minutes[minutes] & (day in w.days) if w else np.zeros(minutes.sum(), bool) for w in windows]
        )
        position = {window: k for k, window in enumerate(windows)}
        which = np.array([position[window] for window in self.windows])
        # Without clock times on both sides, a row that names a period is for that period alone.
        by_name = self.is_named & ~(self.has_window & (span.window is not None))
        return [np.where(by_name, is_own, state[which]) for state in np.unique(covers, axis=1).T]

    def _in_force(self, applies: Mask) -> tuple[Changes, Mask]:
        changes = {}
        for role, cells in self.cells.items():
            rows = np.flatnonzero(applies & ~blanks(cells))
            origin = np.repeat(rows, [len(self.ways[row]) for row in rows])
            links = np.array([link for row in rows for link in self.ways[row]], np.intp)
            changes[role] = np.full(self.size, "" if cells.dtype == object else np.nan, cells.dtype)
            changes[role][links] = cells[origin]
            clashes = np.isin(np.arange(len(cells)), origin[changes[role][links] != cells[origin]])
            fault = "another row gives this link a different value at the same time. Remove one"
            self.reading.leave_open(self.table.fault(clashes, role, fault))
        return changes, applies

    def _differing(self, states: list[tuple[Changes, Mask]]) -> Mask | None:
        """The rows that apply in only some of the states, and so make a link differ between them."""
        differs = np.zeros(self.size, bool)
        for role, own in self.own.items():
            own = np.nan_to_num(own, posinf=np.inf) if role in ("toll", "background", "closed") else own
            first, *others = (np.where(blanks(each[role]), own, each[role]) for each, _ in states)
            for other in others:
                differs |= (first != other) & ~(blanks(first) & blanks(other))
        applies = np.array([rows for _, rows in states])
        is_passing = applies.any(0) & ~applies.all(0)
        return is_passing & np.array([differs[ways].any() for ways in self.ways]) if differs.any() else None

    def _refuse_part(self, span: Span, rows: Mask) -> None:
        row, window = int(rows.argmax()), self.windows[rows.argmax()]
        assert isinstance(window, Window)
        where = f"{self.table.source}, {self.table.place(row)}"
        if span.window is None:
            question = (
                f"{self.table.source} goes by the clock, but the periods have only lengths. "
                "Give their times, as in hours={'am': '07:00-09:00'}"
            )
        else:
            question = (
                f"{where}: {window} covers only part of the period {span.name}, which is {span.window}. "
                "Divide the period's trips there, change the row's times"
            )
        self.reading.unless_ignored("link_tod.csv", question)
