"""Tables as people really save them."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.inputs.reader import text
from jaxtraffic.inputs.reader.cells import as_id, readings

from ..samples import DEMAND, LINKS, MATRIX, NET, assert_is_sample, noted, quietly, refused, save, warned

SEMICOLONS = LINKS.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")
HEADER, BODY = LINKS.split("\n", 1)

SAME_LINKS = {
    "plain": LINKS,
    "bom": LINKS.encode("utf-8-sig"),
    "utf16": LINKS.encode("utf-16"),
    "utf16 without a mark": LINKS.encode("utf-16-be"),
    "utf32": LINKS.encode("utf-32"),
    "excel unicode text": LINKS.replace(",", "\t").encode("utf-16"),
    "decomposed accent": LINKS.replace("é", "e\u0301"),
    "crlf": LINKS.replace("\n", "\r\n"),
    "cr": LINKS.replace("\n", "\r"),
    "no final newline": LINKS.strip(),
    "empty rows": LINKS.replace("\n", "\n\n  \n,,,,,,,\n"),
    "semicolons": SEMICOLONS,
    "pipes": LINKS.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("12500", "12.500"),
    "tabs with thousands points": GERMAN.replace("1200", "1.200").replace(";", "\t"),
    "bars with thousands points": GERMAN.replace("1200", "1.200").replace(";", "|"),
    "a column twice": re.sub(r"(?m)^((?:[^,]*,){4})([^,]*,)", r"\1\2\2", LINKS),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": LINKS.replace("1200", '"1,200"').replace("12500.5", '"12,500.5"'),
    "title": "Roads, from a survey, to 2021\n\n" + LINKS,
    "title in prose": "Links from tail to head with free_time capacity b power length and id\n" + LINKS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "group names": "Values,,,,,,,\n" + LINKS,
    "code fence": f"```csv\n{LINKS}```\n",
    "header words": " Link , TAIL,Head,Free Time (min),Capacity [veh/h],B,Power,Name\n" + BODY,
    "other names": "link_id,from_node_id,to_node_id,free_flow_time,capacity,alpha,beta,name\n" + BODY,
    "ids as floats": LINKS.replace("\n1,1,2,", "\n1.0,1.0,2.00,"),
    "exponents": LINKS.replace("1200", "1.2E+03"),
    "all quoted": re.sub(r"[^,\n]+", r' "\g<0>" ', LINKS),
    "trailing separator": LINKS.replace("\n", ",\n"),
    "index column": pd.read_csv(io.StringIO(LINKS)).to_csv(),
    "gzip": gzip.compress(LINKS.encode()),
}
BAD_LINKS = {
    r"line 3, column 4 \(free_time\): the value is missing": LINKS.replace("2.25", ""),
    r"line 3, column 4 .*'n/a'": LINKS.replace("2.25", "n/a"),
    r"'#DIV/0!' is not a number": LINKS.replace("2.25", "#DIV/0!"),
    r"line 3, column 4 .* is negative": LINKS.replace("2.25", "-2"),
    r"line 4, column 5 .*capacity is 0": LINKS.replace("900", "0"),
    r"line 3, column 2 \(tail\): the id is missing": LINKS.replace("2,2,3", "2,,3"),
    r"line 3.*the id 1 is also on line 2": LINKS.replace("2,2,3", "1,2,3"),
    r"line 3: the row has 9 cells.*decimal comma": LINKS.replace("2.25", "2,25"),
    r"line 5: the row has 5 cells": LINKS[: LINKS.index("00,0.15,4,Ring")],
    r"line 3: a quotation mark": LINKS.replace("Main", '"Main'),
    r"line 2.*row of units": f"{HEADER}\n-,-,-,min,veh/h,-,-,\n{BODY}",
    r"no column capacity": LINKS.replace("capacity", "size"),
    r"columns 5 .* and 8 .* both give capacity": LINKS.replace("name", "Capacity"),
    r"'1.200' is ambiguous": "tail;head;free_time;capacity\n1;2;3;1.200\n",
    r"'1,200' is ambiguous": 'tail,head,free_time,capacity\n1,2,3,"1,200"\n',
    r"id '1.000' may have a thousands": "tail;head;free_time;capacity\n1;1.000;3;1\n",
    r"lost its last digits": LINKS.replace("4,3,1", "4,5.41434E+11,1"),
    r"no rows of links": HEADER,
    r"is empty": "",
    r"TNTP file.*read_tntp": NET,
    r"not UTF-.* text": bytes(range(256)) * 2,
    r"cannot be read": gzip.compress(LINKS.encode())[:-20],
}


@pytest.fixture
def read(tmp_path):
    def read(links=LINKS, demand=DEMAND, **options):
        if isinstance(demand, str | bytes):
            demand = save(tmp_path, "demand.csv", demand)
        return jt.from_tables(save(tmp_path, "links.csv", links), demand, **options)

    return read


@pytest.mark.parametrize("variant", SAME_LINKS)
def test_links_read_the_same_however_saved(read, variant):
    problem = read(SAME_LINKS[variant])
    assert_is_sample(problem)
    assert problem.network.link_ids.tolist() == [1, 2, 3, 4]
    assert {k: v.tolist() for k, v in problem.network.attributes.items()} == {
        "name": ["Café Road", "Main", "High St", "Ring"]
    }


@pytest.mark.parametrize("message", BAD_LINKS)
def test_bad_links_are_refused_with_the_place(read, message):
    with pytest.raises(jt.InputError, match=f"links.csv.*{message}"):
        read(BAD_LINKS[message])


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Café"), ("cp1251", "Улица"), ("cp932", "表通り")])
def test_a_legacy_code_page_is_read_by_its_name(read, encoding, name):
    content = LINKS.replace("Café Road", name).encode(encoding)
    refused("not UTF-8.*line 2.*encoding=", read, content)
    problem = read(content, encoding=encoding)
    assert_is_sample(problem)
    assert problem.network.attributes["name"][0] == name


@pytest.mark.parametrize(("mark", "capacity"), [(".", 1.2), (",", 1200)])
def test_the_caller_settles_a_decimal_mark(read, mark, capacity):
    assert read("tail;head;free_time;capacity\n1;2;3;1.200\n", decimal=mark).cost.capacity == capacity


@pytest.mark.parametrize(
    "demand",
    [
        "Trips;Origin;Destination\n1;2,0;1\n10,0;1;2\n",
        "o_zone_id,d_zone_id,volume\n1,2,10\n2,1,1\n",
        "origin destination demand\n1 2 10\n2   1 1\n",
        ",1,2\n1,0,10\n2,1,0\n",
        "origin,2,1\n1,10,0\n2,0,1\n",
        "Trips from origin to destination\n" + DEMAND,
        "```\n,1,\uff12\n1,0,10\n2,1,0\n,,\n```\n",
        "Morning trips;;\n\nzone;1.0;2.0\n1;0;10,0\n2;1;0\n",
        "\t1\t2\n1\t0\t10\n2\t1\t0\n".encode("utf-16"),
        pd.DataFrame(MATRIX, [1, 2], [1, 2]),
        pd.DataFrame([[0, 1], [10, 0]], [2, 1], ["2", "1"]),
        pd.DataFrame(MATRIX, pd.Index([1, 2], name="origin"), pd.Index([1, 2], name="destination")),
        pd.read_csv(io.StringIO(",1,2\n1,0,10\n2,1,0\n")),
        pd.read_csv(io.StringIO(DEMAND)).convert_dtypes(),
        pd.read_csv(io.StringIO(DEMAND), index_col=[0, 1]),
        pd.read_csv(io.StringIO(DEMAND), index_col=[1, 0])["demand"],
        {(1, 2): 10, (2, 1): 1},
        {"origin": [1, 2], "destination": [2, 1], "demand": [10, 1]},
    ],
)
def test_demand_in_every_form_is_never_transposed(read, demand):
    assert_is_sample(read(demand=demand))


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        (DEMAND + "1,9,5\n", "5 trips from or to zone 9, but the network has no such node"),
        (DEMAND + "1,3,-5\n", r"line 4, column 3 \(demand\).*negative"),
        (DEMAND + "1,3,inf\n", "line 4.*infinite"),
        (DEMAND + "Total,,11\n", "line 4.*row of totals"),
        (DEMAND.replace("demand", "cars"), "no column demand"),
        ("a,b,c\n1,2,10\n", "no column origin or destination or demand"),
        ("1,2,10\n2,1,1\n", "no header"),
        ("origin,destination,demand\n", "no rows"),
        (",1,1\n1,0,10\n2,1,0\n", "two columns for zone 1"),
        ("destination,1,2\n1,0,1\n2,10,0\n", "destinations in its rows"),
        (pd.DataFrame(MATRIX), "zone 0"),
        (np.array(MATRIX), "names no zones"),
        ({(8, 9): 0}, "no node of the network"),
        (None, "has no zones"),
    ],
)
def test_bad_demand_is_refused(read, demand, message):
    with pytest.raises(jt.InputError, match=message):
        read(demand=demand)


def test_an_estimate_draws_one_warning_at_the_callers_line_and_what_is_settled_a_note(read):
    with pytest.warns(jt.InputWarning, match=r"BPR b for 1 link \(see line 2\)") as caught:
        problem = read(LINKS.replace("1200,0.15", "1200,"), DEMAND.replace("10", "4") + "1,2,6\n9,1,0\n")
    assert_is_sample(problem)
    assert [warning.filename for warning in caught] == [__file__]
    for remark, note in zip([str(caught[0].message), "zone 9", "added up"], problem.notes, strict=True):
        assert remark in note


def test_documented_defaults_are_noted_without_a_warning():
    links = pd.read_csv(io.StringIO(LINKS)).drop(columns=["b", "power", "link"])
    problem = jt.from_tables(links, io.StringIO(DEMAND))
    assert (problem.cost.b.tolist(), problem.cost.power.tolist()) == ([0.15] * 4, [4] * 4)
    assert problem.network.link_ids.tolist() == [1, 2, 3, 4]
    assert "0.15" in problem.notes[0]


def test_a_misspelt_optional_column_is_refused(read):
    refused("column powr would not be applied", read, LINKS.replace("power", "powr"))


def test_blank_cells_of_a_pivot_table_are_no_trips(read):
    pivot = pd.read_csv(io.StringIO(DEMAND)).pivot(index="origin", columns="destination", values="demand")
    assert_is_sample(noted("2 blank cells", read, demand=pivot))


def test_a_matrix_may_lack_rows_unless_it_looks_cut_off(read):
    assert read(demand=",1,2\n2,1,0\n").demand.tolist() == [[0, 0], [1, 0]]
    refused("ends before the row of zone 2", read, demand=",1,2\n1,0,10\n")
    assert read(demand=",1,2\n1,0,10\n", ignore="missing_rows").demand.tolist() == [[0, 10], [0, 0]]


def test_a_remark_is_skipped_and_a_disabled_row_refused(read):
    assert_is_sample(read(LINKS + "# Surveyed in May\n"))
    refused("line 3: the row starts with #", read, LINKS.replace("\n2,", "\n#2,"))


def test_frames_with_empty_rows_and_ids_in_the_index():
    links, demand = (pd.read_csv(io.StringIO(table.replace("\n2,", "\n,\n2,"))) for table in (LINKS, DEMAND))
    problem = jt.from_tables(links, demand, nodes=pd.DataFrame({"x": [7, 8, 9], "y": 0}, [3, 2, 1]))
    assert_is_sample(problem)
    assert problem.network.coordinates[:, 0].tolist() == [9, 8, 7]


def test_tolls_are_charged_only_at_a_weight(read):
    links = pd.read_csv(io.StringIO(LINKS)).assign(toll=[0, 3, None, 0]).to_csv(index=False)
    refused("tolls on 1 link.*toll_weight=", read, links)
    assert read(links, toll_weight=0).tolls is None
    problem = read(links, toll_weight=2)
    assert (problem.tolls.tolist(), problem.value_of_time) == ([0, 3, 0, 0], 0.5)


@pytest.mark.parametrize("big", [5414342274, 2**53 + 1, 10**25])
def test_a_long_id_written_as_a_float_is_the_same_node(read, big):
    problem = read(
        f"tail,head,free_time,capacity\n{big},7,1,1\n", f"origin,destination,demand\n{big}.0,7.0,3\n"
    )
    assert problem.network.tail.tolist() == [big]
    assert problem.network.zones.tolist() == [7, big]
    assert problem.demand.tolist() == [[0, 0], [3, 0]]


def test_text_ids_come_back_unchanged(read):
    problem = read("tail,head,free_time,capacity\nNA,007,1,1\n", "origin,destination,demand\nNA,007,3\n")
    assert problem.network.zones.tolist() == ["007", "NA"]
    links = pd.DataFrame({"tail": ["1"], "head": ["2"], "free_time": [1], "capacity": [1]})
    assert jt.from_tables(links, {(1, 2.0): 3}).network.zones.tolist() == ["1", "2"]


def test_a_matrix_may_have_zones_named_like_columns(read):
    problem = read("tail,head,free_time,capacity\nO,D,1,1\n", "origin,O,D\nO,0,3\nD,0,0\n")
    assert problem.network.zones.tolist() == ["D", "O"]
    assert problem.demand.tolist() == [[0, 0], [3, 0]]


def test_nodes_and_closed_zones(read, tmp_path):
    points = {1: (0, 1), 2: (-2, 3), 3: (4, 5)}
    for nodes in (points, save(tmp_path, "n.csv", "Node ID,Y,X\n3,5,4\n1,1,0\n2,3,-2\n9,0,0\n")):
        network = read(nodes=nodes, through_zones=False).network
        assert network.coordinates.tolist() == [[0, 1], [-2, 3], [4, 5]]
        assert network.no_through.tolist() == [1, 2]
    assert np.isnan(
        warned("no coordinates for node 3", read, nodes={1: (0, 1), 2: (2, 3)}).network.coordinates[2, 0]
    )


def test_what_is_not_a_table_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "links.xlsx", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "")
    cases = [
        (tmp_path / "links.xlsx", "workbook"),
        (tmp_path, "folder"),
        (tmp_path / "x", "no file"),
        (3, "int"),
    ]
    for links, message in cases:
        with pytest.raises(jt.InputError, match=message):
            jt.from_tables(links, {(1, 2): 1})


def test_the_size_limit_also_holds_for_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 1000)
    for content in (LINKS + "\n" * 1000, gzip.compress(LINKS.encode() + b"\n" * 10_000)):
        with pytest.raises(jt.InputError, match="limit of 1,000 bytes"):
            read(content)


def test_every_reference_case_reads_as_pandas_sees_it(data):
    for demand in sorted(data.glob("cases/*/demand*.csv")):
        path = demand.with_name("links.csv")
        links = pd.read_csv(path)
        if "constant" in links:
            with pytest.raises(jt.InputError, match="no column free_time"):
                jt.from_tables(path, demand)
            continue
        for problem in (jt.from_tables(path, demand), jt.from_tables(links, pd.read_csv(demand))):
            np.testing.assert_array_equal(problem.cost.capacity, links["capacity"])
            assert np.sum(np.asarray(problem.demand)) == pytest.approx(pd.read_csv(demand)["demand"].sum())
            for name in links.columns[7:]:
                np.testing.assert_array_equal(problem.network.attributes[name], links[name])


@given(st.integers(-(10**12), 10**12), st.integers(0, 6), st.sampled_from([".,", ",.", ", ", ".'"]))
def test_a_formatted_number_keeps_its_value(whole, places, marks):
    plain = f"{whole / 1000:,.{places}f}"
    assert readings(plain.translate(str.maketrans(".,", marks)))[marks[0]] == float(plain.replace(",", ""))


@given(st.integers(-(10**30), 10**30))
def test_an_integer_id_has_one_spelling(number):
    assert as_id(f" {number} ") == as_id(f"{number}.0") == as_id(number) == number


@given(
    st.lists(
        st.tuples(st.integers(0, len(LINKS)), st.sampled_from(',;"\n\t .-e0x\0é')), min_size=1, max_size=4
    )
)
def test_a_damaged_table_is_read_or_refused_but_never_crashes(edits):
    content = LINKS
    for position, character in edits:
        content = content[:position] + character + content[position + 1 :]
    try:
        assert quietly(jt.from_tables, io.StringIO(content), {(1, 2): 1}).network.num_links <= 4
    except jt.InputError as error:
        assert "the file" in str(error) or "demand" in str(error)
