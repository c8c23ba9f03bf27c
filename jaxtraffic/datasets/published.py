"""The networks of Transportation Networks for Research, from a local copy or downloaded once."""

import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from .._programs import cache_folder
from ..errors import InputError, warn
from ..inputs.reader.cells import key
from ..inputs.reader.reading import Options, takes_options
from ..inputs.reader.text import as_path
from ..io.tntp.read import read_tntp
from ..model.problem import Problem
from .catalogue import CATALOGUE, COMMIT, REPOSITORY, Entry

TERMS = (
    f"Data: Transportation Networks for Research Core Team, github.com/{REPOSITORY}. "
    "For academic research only; cite the source in any publication."
)
PAPER_VARIANT = "SiouxFalls-1997"

# Where Dirkse and Ferris's Sioux Falls departs from the TNTP one, and the bounds of their three tolls.
_PAPER_ROADS = {(10, 16): (5, 5.1335), (15, 19): (4, 15.6508), (15, 22): (4, 10.315)}
_PAPER_TRIPS = {(11, 4): 1400, (11, 10): 4000, (15, 9): 900, (18, 11): 100, (20, 12): 400, (24, 13): 800}
_PAPER_TOLLS = {(4, 5): (38, 45), (4, 11): (50, 55), (10, 15): (34, 38)}


@takes_options
def load(name: str, *, junctions: bool | None = None, **options: Unpack[Options]) -> Problem:
    """A published network, with its published toll and distance weights and any node coordinates.

    The data belong to the Transportation Networks for Research Core Team. They are for academic research
    only, and publications must cite the source. Files come from `$JAXTRAFFIC_DATA/tntp/<name>/` if they are
    there. Otherwise they are downloaded once, from a fixed commit, and checked against their checksums.

    Args:
        name: Such as "SiouxFalls", "Anaheim" or "Chicago-Sketch"; case and punctuation do not matter.
            "SiouxFalls-1997" is the variant of Dirkse and Ferris, with the bounds of their tolls in the
            link attributes `toll_min` and `toll_max`.
        junctions: False reads an asymmetric network as plain BPR. All arguments but `name` are those of
            `read_tntp`.
    """
    name = _official(name)
    if name == PAPER_VARIANT:
        return _as_in_paper(load("SiouxFalls", junctions=junctions, **options))
    entry = CATALOGUE[name]
    net, trips, nodes = _local_files(name, entry) or _downloaded_files(name, entry)
    published: Any = {
        "nodes": nodes,
        "toll_weight": entry.toll_weight,
        "distance_weight": entry.distance_weight,
    }
    published |= {option: value for option, value in options.items() if value is not None}
    problem, notes = read_tntp(net, trips, junctions=junctions, **published), [TERMS]
    if trips is None:
        notes.append(
            f"{name} was loaded without trips. Put {entry.trips} in $JAXTRAFFIC_DATA/tntp/{name}, or use "
            "problem.replace(demand=...), for instance with jt.datasets.gravity_demand."
        )
        warn(notes[-1])
    return problem.replace(name=name, notes=[*notes, *problem.notes])


def is_dataset(name: str) -> bool:
    return key(name) in _names()


def _names() -> dict[str, str]:
    """Each dataset's name, by the key of that name or of its files' stem."""
    stems = {key(entry.net.partition("_")[0]): name for name, entry in CATALOGUE.items()}
    return stems | {key(name): name for name in [*CATALOGUE, PAPER_VARIANT]}


def _official(name: str) -> str:
    names = _names()
    if key(name) not in names:
        near = get_close_matches(key(name), names, n=1)
        guess = f" Did you mean {names[near[0]]!r}?" if near else ""
        known = ", ".join(sorted(set(names.values())))
        raise InputError(f"There is no dataset {name!r}.{guess} The datasets are {known}.")
    return names[key(name)]


def _local_files(name: str, entry: Entry) -> list[Path | None]:
    """The network, trips and node files under JAXTRAFFIC_DATA, or nothing if the network is not there."""
    if not (root := os.environ.get("JAXTRAFFIC_DATA")):
        return []
    data = as_path(root)
    if not data.is_dir():
        raise InputError(f"JAXTRAFFIC_DATA is {root!r}, which is not a folder. Correct it or unset it.")
    for folder in (data / "tntp" / name, data / name):
        if (folder / entry.net).is_file():
            return [folder / file if file and (folder / file).is_file() else None for file in entry.files]
    return []


def _downloaded_files(name: str, entry: Entry) -> list[Path | None]:
    import pooch

    origin = os.environ.get("JAXTRAFFIC_MIRROR") or f"https://raw.githubusercontent.com/{REPOSITORY}/{COMMIT}"
    store = pooch.create(
        cache_folder() / "tntp" / name,
        f"{origin.rstrip('/')}/{name}/",
        registry={file: f"sha256:{digest}" for file, digest in entry.checksums.items()},
    )
    try:
        return [Path(store.fetch(file)) if file in entry.checksums else None for file in entry.files]
    except (OSError, ValueError) as error:
        is_altered = "hash" in str(error) and not isinstance(error, OSError)
        reason = "a file does not match its checksum" if is_altered else " ".join(str(error).split())
        raise InputError(
            f"Cannot download {name} from {origin}: {reason}. To work offline, set JAXTRAFFIC_DATA to a "
            f"folder that holds tntp/{name}/{entry.net} and its companions."
        ) from None


def _as_in_paper(problem: Problem) -> Problem:
    """Sioux Falls as in section 6 of Dirkse and Ferris (1997), in thousands of vehicles."""
    network = problem.network
    free_time, capacity = (
        np.array(problem.cost.free_time),
        np.round(np.asarray(problem.cost.capacity) / 1000, 4),
    )
    for (one, other), values in _PAPER_ROADS.items():
        both_ways = network.link_index([(one, other), (other, one)])
        free_time[both_ways], capacity[both_ways] = values
    demand = np.array(problem.demand)
    for pair, trips in _PAPER_TRIPS.items():
        demand[tuple(network.zone_index(pair))] = trips
    bounds = np.full((network.num_links, 2), np.nan)
    bounds[network.link_index(list(_PAPER_TOLLS))] = list(_PAPER_TOLLS.values())
    return problem.replace(
        network=network.replace(attributes={"toll_min": bounds[:, 0], "toll_max": bounds[:, 1]}),
        cost=problem.cost.replace(free_time=free_time, capacity=capacity),
        demand=demand * 11 / 10_000,
        name=PAPER_VARIANT,
    )
