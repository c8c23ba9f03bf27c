"""An equilibrium as DataFrames, keyed by the users' ids."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...labels.links import is_mask
from ...model.alignment.zones import as_zone_array
from ..shortest_paths.arc_map import NOWHERE
from ..shortest_paths.graph import movements
from ..solved import Solved
from .arcs import Costs, graph_of, on_arcs
from .split import Values, splits_of


def link_table(result: Solved) -> pd.DataFrame:
    network = result.network
    columns = {"tail": network.tail, "head": network.head, "flow": result.flow, "time": result.time}
    columns["free_time"] = result.free_time
    per_class = {"cost": np.atleast_2d(result.cost), "toll": np.asarray(result.class_tolls)}
    if result.class_names:
        per_class = {"vehicles": np.asarray(result.class_flow)} | per_class
    if result.class_operating_cost is not None:
        per_class["operating_cost"] = np.asarray(result.class_operating_cost)
    for quantity, rows in per_class.items():
        names = [f"{quantity}_{name}" for name in result.class_names] or [quantity]
        columns |= dict(zip(names, rows, strict=True))
    for name, amount in _amounts(result).items():
        columns[f"externality_{name}"] = (amount * np.asarray(result.class_flow)).sum(0)
    return pd.DataFrame(
        {name: np.array(column) for name, column in columns.items()}, pd.Index(network.link_ids, name="link")
    )


def turn_table(result: Solved) -> pd.DataFrame:
    network = result.network
    before, after = np.array(movements(network, result.turn_rows), np.intp).reshape(-1, 2).T
    graph, arc_flow = graph_of(result), np.sum([split.arc_flow for split in splits_of(result)], 0)
    # In each tariff's copy of the graph, the turns that are not listed are the first of the free arcs.
    tables = graph.arc_map.links, graph.arc_map.turns, graph.arc_map.entries, graph.arc_map.exits
    unlisted = arc_flow[sum(table.size for table in tables) :].reshape(graph.copies, -1)
    flow = np.hstack([arc_flow[np.asarray(graph.arc_map.turns)], unlisted]).sum(0)
    return pd.DataFrame(
        {
            "from_link": network.link_ids[before],
            "to_link": network.link_ids[after],
            "from_node": network.tail[before],
            "via_node": network.head[before],
            "to_node": network.head[after],
            "penalty": np.pad(result.turn_penalty, (0, len(before) - len(result.turn_rows))),
            "flow": flow[: len(before)],
        }
    )


def skim(result: Solved, quantity: Any, user_class: str | None) -> pd.DataFrame:
    names = result.class_names
    if (user_class is None and len(names) > 1) or (user_class is not None and user_class not in names):
        raise InputError(f"user_class is {user_class!r}, but the classes are {list(names) or 'none'}.")
    zones = result.network.zones
    matrix = _skim(result, quantity, 0 if user_class is None else names.index(user_class))
    return pd.DataFrame(matrix, pd.Index(zones, name="origin"), pd.Index(zones, name="destination"))


def od_table(result: Solved, all_pairs: bool) -> pd.DataFrame:
    zones = result.network.zones
    tables = []
    for user, demand in enumerate(_by_class(result, result.demand)):
        pairs = np.nonzero((demand > 0) | all_pairs)
        columns = {"origin": zones[pairs[0]], "destination": zones[pairs[1]], "demand": demand[pairs]}
        quantities = ["cost", *(_quantities(result, user) if result.origin_flow is not None else ())]
        tables.append(pd.DataFrame(columns | {name: _skim(result, name, user)[pairs] for name in quantities}))
    return _stack(result, tables)


def path_table(result: Solved, origins: Any, destinations: Any, min_share: float) -> pd.DataFrame:
    network = result.network
    wanted = np.outer(
        _zone_mask(result, origins, "origins"), _zone_mask(result, destinations, "destinations")
    )
    np.fill_diagonal(wanted, False)
    link_ids, tails, heads = (ids.tolist() for ids in (network.link_ids, network.tail, network.head))
    graph = graph_of(result)
    link_of_arc, cost = (
        np.asarray(graph.arc_map.first_link).tolist(),
        Costs.of(result).by_arc_and_class(graph),
    )
    tables = []
    for user, (split, demand) in enumerate(
        zip(splits_of(result), _by_class(result, result.demand), strict=True)
    ):
        origin, destination = np.nonzero(wanted & (demand > 0))
        routes = sorted(split.routes(origin, destination, min_share), key=lambda route: (route[0], -route[1]))
        pair, share = (
            np.array([route[0] for route in routes], np.intp),
            np.array([route[1] for route in routes]),
        )
        rows = [[link_of_arc[arc] for arc in arcs if link_of_arc[arc] != NOWHERE] for *_, arcs in routes]
        columns = {
            "origin": network.zones[origin[pair]],
            "destination": network.zones[destination[pair]],
            "flow": share * demand[origin, destination][pair],
            "share": share,
        }
        if graph.num_tariffs:
            fee_arcs = np.array([arcs[0] for *_, arcs in routes], np.intp)
            columns["tariff"] = (fee_arcs - np.min(np.asarray(graph.arc_map.entries))) // graph.num_zones
        for name, values in ({"cost": cost[:, user]} | _quantities(result, user)).items():
            per_arc = values.tolist()
            columns[name] = np.array([sum(per_arc[arc] for arc in arcs) for *_, arcs in routes], float)
        columns["nodes"] = [
            tuple([tails[row] for row in route[:1]] + [heads[row] for row in route]) for route in rows
        ]
        columns["links"] = [tuple(link_ids[row] for row in route) for route in rows]
        tables.append(pd.DataFrame(columns))
    return _stack(result, tables)


def select_link(result: Solved, links: Any) -> pd.DataFrame:
    network = result.network
    rows = list(dict.fromkeys(network.link_index(links).tolist()))
    tables = []
    for split, demand, pce in zip(
        splits_of(result), _by_class(result, result.demand), np.asarray(result.pce), strict=True
    ):
        found: list[tuple] = [(np.zeros(0, np.intp),) * 3 + (np.zeros(0),)]
        for row in rows:
            shares = split.mean(on_arcs(graph_of(result), np.arange(network.num_links) == row))
            pairs = np.nonzero(shares * demand)
            found.append((np.full(len(pairs[0]), row), *pairs, shares[pairs]))
        link, origin, destination, share = map(np.concatenate, zip(*found, strict=True))
        vehicles = share * demand[origin, destination]
        columns = {
            "link": network.link_ids[link],
            "origin": network.zones[origin],
            "destination": network.zones[destination],
        }
        amounts = {"flow": vehicles * pce, "vehicles": vehicles} if result.class_names else {"flow": vehicles}
        tables.append(pd.DataFrame(columns | amounts | {"share": share}))
    return _stack(result, tables)


def _skim(result: Solved, quantity: Any, user: int) -> Values:
    graph, od_cost = graph_of(result), _by_class(result, result.od_cost)[user]
    if isinstance(quantity, str):
        if quantity == "cost":
            return od_cost
        known = _quantities(result, user) | {"penalty": on_arcs(graph, 0, result.turn_penalty)}
        known |= {name: on_arcs(graph, amount[user]) for name, amount in _amounts(result).items()}
        if quantity not in known:
            reason = " The network has no lengths." if quantity == "distance" else ""
            raise InputError(
                f"There is no skim of {quantity!r}.{reason} Choose from cost, {', '.join(known)}."
            )
        quantity = known[quantity]
    else:
        quantity = result.network.in_link_order(quantity, "quantity", fill=0.0)
        if np.shape(quantity) != (result.network.num_links,):
            raise InputError(f"A skim needs one value per link, not shape {np.shape(quantity)}.")
        quantity = on_arcs(graph, np.asarray(quantity, float))
    return np.where(np.isinf(od_cost), np.inf, splits_of(result)[user].mean(quantity))


def _quantities(result: Solved, user: int) -> dict[str, Values]:
    """What a table sums along routes beside their cost, per arc."""
    graph = graph_of(result)
    quantities = {"time": on_arcs(graph, result.time, result.turn_penalty)}
    if result.network.length is not None:
        quantities["distance"] = on_arcs(graph, result.network.length)
    tolls = on_arcs(graph, np.asarray(result.class_tolls)[user])
    quantities["toll"] = tolls + Costs.of(result).tariff_charges(graph)
    if result.class_operating_cost is not None:
        quantities["operating_cost"] = on_arcs(graph, np.asarray(result.class_operating_cost)[user])
    if result.turn_rows:
        quantities["penalty"] = on_arcs(graph, 0, result.turn_penalty)
    return quantities


def _amounts(result: Solved) -> dict[str, Values]:
    """Each externality, per vehicle of each class and link."""
    return {name: np.asarray(result.externality_amount)[k] for k, name in enumerate(result.externality_names)}


def _by_class(result: Solved, matrices: Any) -> Values:
    zones = result.network.num_zones
    return np.array(matrices).reshape(-1, zones, zones)


def _zone_mask(result: Solved, zones: Any, name: str) -> np.ndarray:
    """From None for all, ids, or a true or false per zone."""
    network, rows = result.network, np.arange(result.network.num_zones)
    if is_mask(zones):
        return np.asarray(as_zone_array(zones, name, network, fill=0)) > 0
    return np.isin(
        rows, rows if zones is None else network.zone_index([zones] if np.isscalar(zones) else zones)
    )


def _stack(result: Solved, tables: list[pd.DataFrame]) -> pd.DataFrame:
    for name, table in zip(result.class_names, tables, strict=False):
        table.insert(0, "class", name)
    return pd.concat(tables, ignore_index=True)
