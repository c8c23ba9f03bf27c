"""Tables that can be read, but do not say what was meant."""

import gzip
import io

import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.inputs.reader import text

from ..samples import DEMAND, LINKS, refused, save, triangle

TOWNS = {1: "West", 2: "Mill Lane", 3: "Östra"}


def towns(first_tail):
    links = triangle().replace({"tail": TOWNS, "head": TOWNS})
    return jt.from_tables(links.assign(tail=[first_tail, *links["tail"][1:]]), {("West", "Östra"): 1})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("WEST", "West"), ("West.", "West"), ("Wset", "West"), ("mill-lane", "Mill Lane"), ("Ostra", "Östra")],
)
def test_two_spellings_of_a_node_are_both_named(typed, meant):
    refused(f"(?=.*'{typed}')(?=.*'{meant}').*different nodes", towns, typed)


def test_a_number_with_a_thousands_separator_is_another_spelling():
    links = 'tail,head,free_time,capacity\n1,1003,1,1\n"1,003",2,1,1\n'
    refused("1003 and '1,003'", jt.from_tables, io.StringIO(links), {(1, 2): 1})


def test_ids_that_only_look_alike_pass():
    nodes = ["1-12", "11-2", "n12", "n13", "-4", "4", "North"]
    links = {"tail": nodes, "head": [*nodes[1:], "South"], "free_time": 1, "capacity": 1}
    assert jt.from_tables(links, {("1-12", "4"): 1}).network.num_nodes == 8


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize(
    ("links", "demand", "kind"),
    [
        (LINKS.replace("name\n", "name\n,,,min,veh/h,,,\n"), DEMAND, "units"),
        (LINKS.replace("name\n", "name\n[-],[-],[-],[min],[veh/h],1,1,\n"), DEMAND, "units"),
        (LINKS, DEMAND.replace("demand\n", "demand\n,,trips/h\n"), "units"),
        (LINKS + "Total,,,13.875,16400.5,,,\n", DEMAND, "totals"),
        (LINKS + ",,,13.875,16400.5,,,\n", DEMAND, "totals"),
        (LINKS + "TOTAL:,-,-,13.875,16400.5,1,1,\n", DEMAND, "totals"),
        (LINKS.replace("\n3,", "\nSubtotal,,,3.75,,,,\n3,"), DEMAND, "totals"),
        (LINKS + "Grand total,4\n", DEMAND, "totals"),
        (LINKS, DEMAND + "Total,,11\n", "totals"),
        (LINKS, DEMAND.replace("demand\n", "demand\n-,-,vehicles\n"), "units"),
    ],
)
def test_a_row_of_units_or_totals_is_called_that(links, demand, kind, as_frame):
    tables = [pd.read_csv(io.StringIO(t)) if as_frame else io.StringIO(t) for t in (links, demand)]
    with pytest.raises(jt.InputError, match=rf"(line|row) \d.*row of {kind}") as caught:
        jt.from_tables(*tables)
    assert "Fill it in" not in str(caught.value)


@pytest.mark.parametrize("id", ["'=q", "''=q", "'+1", "=q"])
def test_an_apostrophe_is_removed_only_where_it_guards_a_cell_of_a_file(tmp_path, id):
    links = pd.DataFrame({"link": [id], "tail": [id], "head": ["r"], "free_time": 1, "capacity": 1})
    demand = pd.DataFrame({"origin": [id], "destination": ["r"], "demand": [3]})
    jt.write_csv(links, tmp_path / "links.csv")
    jt.write_csv(demand, tmp_path / "demand.csv")
    for tables in [(links, demand), (tmp_path / "links.csv", demand), (links, tmp_path / "demand.csv")]:
        network = jt.from_tables(*tables).network
        assert (network.link_ids.tolist(), network.zones.tolist()) == ([id], [id, "r"])


def test_a_first_row_that_lacks_a_number_is_no_row_of_units():
    demand = io.StringIO("origin,destination,demand\nWest,East,\nEast,West,5\n")
    refused("line 2.*Fill it in", jt.read_demand, demand)


def test_a_zone_with_free_connectors_on_two_sides_is_refused():
    links, demand = triangle(free_time=[10, 10, 0, 0, 0, 0]), {(1, 3): 1, (2, 1): 1}
    refused(r"node 2\).*through_zones=False", jt.from_tables, links, demand)
    assert jt.from_tables(links, demand, nodes=pd.DataFrame({"node": [2], "no_through": [0]})).network


def test_input_past_a_limit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(jt.InputError, match="limit of 25,000"):
        jt.from_tables(triangle(), {(zone, 0): 1 for zone in range(25_001)})
    with pytest.raises(jt.InputError, match="limit of 25,000"):
        jt.read_demand(io.StringIO(",".join(map(str, range(25_002))) + '\n1,"never read\n'))
    monkeypatch.setattr(text, "MOST_BYTES", 1000)
    bomb = save(tmp_path, "links.gz", gzip.compress(b"\n" * 2000))
    with pytest.raises(jt.InputError, match="limit of 1,000 bytes"):
        jt.from_tables(bomb, {})
