"""The files of a GMNS folder, and what its side tables say."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...inputs.builder import access, units
from ...inputs.reader.cells import as_column, as_id, blanks, either, key
from ...inputs.reader.headings import Schema
from ...inputs.reader.reading import Reading
from ...inputs.reader.shapes import as_crs
from ...inputs.reader.sources import read_table
from ...inputs.reader.table import Table
from ...inputs.reader.text import as_path, is_path, read_text

_UNAPPLIED = re.compile(
    r"(\w+_tod|lane|segment|segment_lane|signal_timing_\w+|mode_type|link_type|demand_period)\.csv|"
    r"(zones|movements|turns?(_\w+)?)\.csv|settings\.(ya?ml|json)"
)
_SETTINGS: Schema = {
    "start": ["demand_period_starting_hours"],
    "end": ["demand_period_ending_hours"],
    "first_through_node": ["first_through_node_id"],
}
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

    def refuse_unapplied(self, uses_own_demand: bool) -> None:
        reading = self.reading
        for name, file in self.files.items():
            if _UNAPPLIED.fullmatch(name) and file.stat().st_size:
                has_rows = "\n" in read_text(file, reading.get("encoding")).content.strip("\n ,;")
                if has_rows or not name.endswith(".csv"):
                    reading.unless_ignored(
                        name, f"{name} would not be applied. Move its values into the tables that are read"
                    )
            elif uses_own_demand and re.fullmatch(r".+demand.*\.csv|demand.+\.csv", name):
                reading.unless_ignored(name, f"{name} may hold trips too. Name the one you mean as demand=")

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
