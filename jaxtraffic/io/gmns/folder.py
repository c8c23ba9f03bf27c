"""The files of a GMNS folder, and what its side tables say."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...inputs.builder import access, units
from ...inputs.builder.vocabulary import BY_TIME, LINKS, VARYING
from ...inputs.reader.cells import as_column, as_id, blanks, either, key
from ...inputs.reader.clock import DAYS, Window, as_window
from ...inputs.reader.headings import Schema
from ...inputs.reader.reading import Reading
from ...inputs.reader.shapes import as_crs
from ...inputs.reader.sources import read_table
from ...inputs.reader.table import Table
from ...inputs.reader.text import as_path, is_path, read_text

_UNAPPLIED = re.compile(
    r"((?!link_tod\.)\w+_tod|lane|segment|segment_lane|signal_timing_\w+|mode_type|link_type|demand_period)\.csv|"
    r"(zones|movements|turns?(_\w+)?)\.csv|settings\.(ya?ml|json)"
)
_SETTINGS: Schema = {
    "start": ["demand_period_starting_hours"],
    "end": ["demand_period_ending_hours"],
    "first_through_node": ["first_through_node_id"],
}
_MORE_DEMAND = re.compile(r".+demand.*\.csv|demand.+\.csv")
_BY_TIME: Schema = {role: LINKS.get(role, ()) for role in (*BY_TIME, *VARYING) if role != "travel_time"} | {
    "link": ["link_id"]
}
_TIME_SETS: Schema = dict.fromkeys(["timeday_id", "start_time", "end_time", *DAYS], ())
_ZONES: Schema = {
    "zone_id": [],
    "node_id": ["centroid_node_id centroid_node access_node_vector activity_nodes"],
}


class Folder:
    """Files are known by their names in lower case, and may be compressed. Ignored ones are not seen."""

    def __init__(self, folder: Any, reading: Reading):
        if not is_path(folder) or not os.path.isdir(path := as_path(folder)):
            raise InputError(f"{folder} is not a folder. Name the one that holds link.csv and node.csv.")
        try:
            found = sorted(path.absolute().iterdir())
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error.strerror}.") from None
        self.window: Window | None = None
        self.name, self.reading = path.absolute().name, reading
        files = {re.sub(r"\.(gz|zip)$", "", file.name.lower()): file for file in reversed(found)}
        files |= {file.name: file for file in found if file.name in files}
        self.files = {name: file for name, file in files.items() if not reading.ignores(name)}
        if missing := [name for name in ("link.csv", "node.csv") if name not in self.files]:
            raise InputError(f"{folder} has no {' and no '.join(missing)}, so it is not a GMNS network.")

    def table(self, name: str, schema: Schema, what: str = "") -> Table | None:
        """A side table, if it exists and has rows."""
        if (path := self.files.get(f"{name}.csv")) is None or not path.stat().st_size:
            return None
        return read_table(path, schema, what or name, self.reading) or None

    def refuse_unapplied(self) -> None:
        reading = self.reading
        for name, file in self.files.items():
            if _UNAPPLIED.fullmatch(name) and file.stat().st_size:
                has_rows = "\n" in read_text(file, reading.get("encoding")).content.strip("\n ,;")
                if has_rows or not name.endswith(".csv"):
                    reading.unless_ignored(
                        name, f"{name} would not be applied. Move its values into the tables that are read"
                    )

    def demand(self) -> Any:
        """demand.csv, or without it, several files such as demand_am.csv by the rest of their names."""
        more = [
            name for name in self.files if _MORE_DEMAND.fullmatch(name) and not _UNAPPLIED.fullmatch(name)
        ]
        by_name = {name[:-4].replace("demand", "", 1).strip(" _-"): self.files[name] for name in more}
        if "demand.csv" not in self.files and len(more) == len(by_name) > 1:
            return by_name
        for name in more:
            self.reading.unless_ignored(name, f"{name} may hold trips too. Name the one you mean as demand=")
        return self.files.get("demand.csv")

    def by_time(self) -> Table | None:
        if table := self.table("link_tod", _BY_TIME):
            table.require("link")
            if "allowed_uses" in table:  # Elsewhere, "none" stands for a blank.
                uses = [
                    "closed" if str(c).strip().lower() == "none" else c for c in table["allowed_uses"].cells
                ]
                table = table.with_column("allowed_uses", np.array(uses, object))
        return table

    def time_sets(self) -> dict[str, Window]:
        """A day without a column is included."""
        if not (table := self.table("time_set_definitions", _TIME_SETS)):
            return {}
        table.require("timeday_id", "start_time", "end_time")
        ends = zip(table.texts("start_time"), table.texts("end_time"), strict=True)
        # These are times of a 24-hour clock, even where a spreadsheet has dropped a leading zero.
        windows = [as_window(f"{start}-{re.sub(r'^(?=[0-9]:)', '0', end)}") for start, end in ends]
        table.refuse([not each for each in windows], "start_time", "write the start and the end as in 07:00")
        days = np.array([table.flags(day) != 0 for day in DAYS]).T
        return {
            str(name): window._replace(days=frozenset(np.array(DAYS)[included].tolist()))
            for name, window, included in zip(table.unique_ids("timeday_id"), windows, days, strict=True)
            if window
        }

    def use_groups(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        if table := self.table("use_group", {"use_group": [], "uses": []}):
            table.require("use_group", "uses")
            for group, members in zip(table.texts("use_group"), table.texts("uses"), strict=True):
                groups.setdefault(key(group), []).extend(access.names(members))
        return groups

    def with_config(self, links: Table) -> Table:
        """The links in their reference system. The units are stated."""
        if not (config := self.table("config", {"long_length": [], "speed": [], "crs": []})):
            return links
        for role, option in [("long_length", "length_unit"), ("speed", "speed_unit")]:
            if (written := config.texts(role)[0]) and option not in self.reading.given:
                self.reading.stated[option] = units.unit(written, option, f"{role} in config.csv")
        return replace(links, crs=as_crs(config["crs"].cells[0])) if config.has_values("crs") else links

    def with_geometry(self, links: Table) -> Table:
        """A link without a line of its own takes that of its `geometry_id`."""
        shared = self.table("geometry", {"geometry_id": [], "geometry": []})
        if shared is None or "geometry_id" not in links:
            return links
        by_id = dict(zip(shared.ids("geometry_id"), shared["geometry"].cells, strict=True))
        lines = np.array([by_id.get(id, "") for id in links.ids("geometry_id", optional=True)], object)
        own = links["geometry"].cells if "geometry" in links else lines
        return links.with_column("geometry", either(blanks(own), lines, own))

    def first_through_node(self) -> int | None:
        """From TAPLite's settings.csv, whose period is stated too. Other programs use other forms."""
        if "settings.csv" not in self.files:
            return None
        with suppress(InputError):
            settings = read_table(self.files["settings.csv"], _SETTINGS, "settings", self.reading)
            hours = settings.numbers("end") - settings.numbers("start")
            first = settings.numbers("first_through_node", optional=True, signed=True)
            if len(hours) == 1 and hours[0] > 0:
                self.reading.stated["hours"] = float(hours[0])
                self.window = Window(round(60 * settings.numbers("start")[0]), round(60 * hours[0]))
                return int(first[0]) if first[0] > 0 else None
        if "hours" not in self.reading.given:
            question = "settings.csv does not give the length of one period in a known form. Pass hours="
            self.reading.unless_ignored("settings.csv", question)
        return None

    def with_zones(self, nodes: Table) -> Table:
        """The nodes, with each zone at those that zone.csv gives it."""
        if not (zones := self.table("zone", _ZONES)):
            return nodes
        own = dict(zip(nodes.ids("node"), nodes.ids("zone_id", optional=True), strict=True))
        declared = set(own.values()) - {None, 0}
        lists = zip(zones.ids("zone_id"), zones["node_id"].cells, strict=True) if "node_id" in zones else ()
        placed = [(as_id(node), zone) for zone, text in lists for node in re.findall("[^;|, ][^;|,]*", text)]
        if not (placed or declared or "zones" in self.reading.given):
            remedy = "Give nodes a zone_id, or pass zones='node_id' if they have the zones' ids."
            self.reading.leave_open(f"Nothing says at which nodes the zones of zone.csv are. {remedy}")
        moved = {zone for _, zone in placed}
        zone_of = {node: None if zone in moved else zone for node, zone in own.items()} | dict(placed)
        for node, zone in placed:
            is_free = node in own and own[node] in (None, 0) and zone not in declared
            if zone_of[node] != zone or not (is_free or own.get(node) == zone):
                fault = f"zone.csv puts zone {zone} at node {node}, but node.csv does not. Correct one"
                self.reading.unless_ignored("zone.csv", fault)
                return nodes
        if placed and "centroid" in key(zones["node_id"].heading) and "is_centroid" not in nodes:
            nodes = nodes.with_column("is_centroid", np.array([zone in moved for zone in zone_of.values()]))
        return nodes.with_column("zone_id", as_column(list(zone_of.values())))
