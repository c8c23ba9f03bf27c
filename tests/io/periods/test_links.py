"""Links that differ by period: columns for one period, GMNS's link_tod.csv, and writing a day."""

import numpy as np
import pytest

import jaxtraffic as jt

from ..samples import assert_same, refused, save, triangle
from .test_demand import HOURS, lengths, matrix, table

LINKS = """\
link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,allowed_uses
a,1,3,0,10,60,500,2,
b,1,2,1,4,60,400,1,
c,2,3,1,4,60,400,1,
reversible,3,2,1,4,60,400,0,
path,2,1,1,4,5,400,1,walk
"""
TIME_SETS = """\
timeday_id,monday,tuesday,wednesday,thursday,Friday,saturday,sunday,holiday,start_time,end_time
am,1,1,1,1,1,0,0,0,7:00,9:00
pm,1,1,1,1,1,0,0,0,16:00,19:00
rest,0,0,0,0,0,1,1,1,00:00,24:00
"""
CLOCK = {"am": "07:00-09:00", "pm": "16:00-19:00"}


@pytest.fixture
def read(tmp_path):
    def read(*rows, heading="time_day,capacity", links=LINKS, files=None, **options):
        save(tmp_path, "link.csv", links)
        save(tmp_path, "node.csv", "node_id,x_coord,y_coord,zone_id\n1,0,0,1\n2,1,1,\n3,2,0,3\n")
        save(tmp_path, "config.csv", "long_length,speed\nkm,kph\n")
        lines = [f"link_tod_id,link_id,{heading}", *(f"{k},{row}" for k, row in enumerate(rows))]
        save(tmp_path, "link_tod.csv", "\n".join(lines))
        for name, content in (files or {}).items():
            save(tmp_path, f"{name}.csv", content)
        return jt.read_gmns(tmp_path, **{"demand": table(), "hours": CLOCK, "through_zones": True} | options)

    return read


def by_period(day, name, link):
    """Of the cost, or else of the problem."""
    hours = [day.during(period) for period in day.period_names]
    values = [getattr(hour.cost, name, getattr(hour, name, None)) for hour in hours]
    row = day.network.link_index([link])[0]
    return [float(np.broadcast_to(each, day.network.num_links)[row]) for each in values]


def test_every_column_of_link_tod_is_applied(read):
    rows = [
        "a,am,300,,30,,2.5",
        "b,pm,,3,,,",
        "b,am,,,,bus,",
        "c,pm,,0,,,",
        "reversible,pm,,2,,,",
        "a,rest,1,,,,",
    ]
    heading = "timeday_id,capacity,lanes,free_speed,allowed_uses,toll"
    options = {"heading": heading, "files": {"time_set_definitions": TIME_SETS}, "hours": None}
    refused("^In period AM.*toll_weight=", read, *rows, **options)
    day = read(*rows, **options, toll_weight=4)
    assert lengths(day) == [("AM", 2), ("PM", 3)]
    assert day.network.link_ids.tolist() == ["a", "b", "c", "reversible", "a:reverse"]
    assert day.cost.capacity.tolist() == [1000, 400, 400, 800, 1000]
    for link in ("a", "a:reverse"):
        found = [by_period(day, name, link) for name in ("capacity", "free_time", "tolls")]
        assert found == [[600, 1000], [20, 10], [2.5, 0]]
    assert by_period(day, "capacity", "b")[1] == 1200
    assert [period.closed for period in day.periods] == [("b", "reversible"), ("c",)]
    assert day.value_of_time == 0.25


def test_a_change_shows_through_the_dialects_own_columns(read):
    links = "link_id,from_node_id,to_node_id,free_speed,capacity,lanes,VDF_cap1,VDF_fftt1\n"
    links += "a,1,3,60,500,2,1000,12\n"
    day = read("a,11111111_0600_1000,1,40", heading="time_day,lanes,free_speed", links=links)
    assert (by_period(day, "capacity", "a"), by_period(day, "free_time", "a")) == ([500, 1000], [18, 12])


def test_a_value_must_hold_throughout_a_period(read):
    refused("line 2: 07:00-08:00 covers only part of the period am", read, "a,11111111_0700_0800,300")
    refused("only part", read, "a,11111111_0700_0800,300", "a,11111111_0800_0900,200")
    refused("different value at the same time", read, "a,11111111_0700_0900,300", "a,11111111_0000_2400,200")
    joined = read("a,11111111_2200_0800,300", "a,11111111_0800_0900,300", "b,11111111_1700_1800,400")
    assert by_period(joined, "capacity", "a") == [600, 1000]


def test_the_day_of_the_week_is_asked_for_only_where_it_matters(read):
    rows = "a,01111100_0700_0900,300", "a,10000010_0000_2400,100"
    refused("differs from day to day.*day='weekday'", read, *rows)
    assert by_period(read(*rows, day="weekday"), "capacity", "a") == [600, 1000]
    assert by_period(read(*rows, day="Sunday"), "capacity", "a") == [200, 200]
    on_weekdays = table(["01111100_0700_0900", "01111100_1600_1900"])
    assert by_period(read(*rows, demand=on_weekdays, hours=None), "capacity", "a") == [600, 1000]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("a,11111111_0700_0900,300", {"hours": HOURS}, "Give their times"),
        ("a,11111111_0700_0900,300", {"hours": 2, "demand": matrix(5)}, "do not say when they are"),
        ("z,11111111_0700_0900,300", {}, "line 2.*no link 'z'"),
        ("a,morning,300", {}, "'morning' is no time of day"),
        ("a,noon,300", {"heading": "timeday_id,capacity"}, "'noon' is no period"),
        ("a,11111111_0700_0900,-3", {}, "link_tod.csv, line 2.*negative"),
        ("a,11111111_0700_0900,3", {"heading": "time_day,toll_truck"}, "toll_truck would not be applied"),
    ],
)
def test_what_link_tod_leaves_open_is_refused(read, row, options, message):
    refused(message, read, row, **options)


def test_the_settings_say_when_plain_trips_are(read):
    files = {"settings": "demand_period_starting_hours,demand_period_ending_hours\n7,9\n"}
    day = read(
        "b,11111111_0700_0900,none",
        heading="time_day,allowed_uses",
        files=files,
        demand=matrix(5),
        hours=None,
    )
    assert lengths(day) == [("07:00-09:00", 2)]
    assert (day.network.link_ids.tolist(), day.cost.capacity[0]) == (["a", "c", "a:reverse"], 1000)


def test_a_folder_may_have_a_file_of_trips_for_each_period(read):
    files = {f"demand_{name}": f"o_zone_id,d_zone_id,volume\n1,3,{k}\n" for name, k in HOURS.items()}
    day = read(files=files | {"time_set_definitions": TIME_SETS}, demand=None, hours=None)
    assert [(p.name, float(p.hours), p.demand.sum()) for p in day.periods] == [("am", 2, 2), ("pm", 3, 3)]


def test_numbered_vdf_columns_go_by_the_order_of_the_hours():
    links = triangle(VDF_cap1=3000, VDF_cap2=[1200] + [None] * 5, VDF_fftt2=7, VDF_toll2=1)
    refused("VDF_cap1.*capacity_per_hour=", jt.from_tables, links, table(), hours=HOURS, toll_weight=1)
    options = {"capacity_per_hour": False, "toll_weight": 1}
    refused("in that order", jt.from_tables, links, table(hours=[2, 3]), **options)
    day = jt.from_tables(links, table(), hours={"pm": 3, "am": 2}, **options)
    assert [by_period(day, name, 1) for name in ("capacity", "free_time", "tolls")] == [
        [1000, 600],
        [10, 7],
        [0, 1],
    ]
    assert by_period(day, "capacity", 3) == [1000, 400]


def test_a_periods_lanes_count_beside_a_capacity_for_the_whole_link():
    links = triangle(lanes=2, lanes_am=3, lane_capacity_pm=700)
    day = jt.from_tables(links, table(), hours=HOURS, capacity_per_hour=True)
    assert by_period(day, "capacity", 1) == [1500, 1400]


def test_a_link_may_be_closed_for_one_period_or_for_all_but_one():
    links = triangle(closed=[1, 0, 0, 0, 0, 0], closed_pm=[0, 1, None, None, None, None])
    day = jt.from_tables(links, table(), hours=HOURS)
    assert (by_period(day, "free_time", 1), day.periods[1].closed) == ([np.inf, 10], (2,))


def test_columns_named_after_a_period():
    roads = {"tail": [1], "head": [3], "dir": [0], "free_time": [5], "toll_am": [2], "count_am": [7]}
    roads |= {"AB_CAP_AM": [800], "BA_CAP_AM": [600], "AB_CAP_PM": [1500], "BA_CAP_PM": [900]}
    options = {"hours": HOURS, "capacity_per_hour": False, "toll_weight": 1}
    for columns in (None, {"capacity": "CAP_AM"}):
        day = jt.from_tables(roads, table(), columns=columns, **options)
        assert [by_period(day, "capacity", link) for link in (1, "1:reverse")] == [[400, 500], [300, 300]]
        assert (by_period(day, "tolls", 1), day.tolls) == ([2, 0], None)
        assert list(day.network.attributes) == ["count_am"]
    for heading in ("truck_toll_pm", "free_time_pm (s)", "speed_pm", "travel_time_pm"):
        refused("would not be applied", jt.from_tables, roads | {heading: [3]}, table(), **options)
    del roads["AB_CAP_PM"], roads["BA_CAP_PM"]
    refused("In period pm.*missing", jt.from_tables, roads, table(), **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_day_reads_back_from_gmns(seed, tmp_path):
    random = np.random.default_rng(seed)

    def some():
        return {
            int(link): random.uniform(1, 9) for link in random.choice(6, random.integers(1, 4), False) + 1
        }

    def period(k, name):
        cost = {name: some() for name in ("free_time", "capacity", "b", "power")}
        return jt.Period(name, k, 2 + k / 2, cost=cost, closed=[k + 1], background=some(), tolls=some())

    plain = jt.from_tables(triangle(), matrix(10, 3)).replace(
        value_of_time=0.5, tolls=some() if seed % 2 else None
    )
    day = plain.replace(periods=[period(k, name) for k, name in enumerate(["16:00-18:00", "=night", "7"])])
    jt.write_gmns(day, tmp_path)
    back = jt.read_gmns(tmp_path)
    assert lengths(back) == lengths(day) and back.value_of_time == 0.5
    for name in day.period_names:
        found, expected = back.during(name), day.during(name)
        assert_same(found.replace(cost=back.cost), expected.replace(cost=day.cost))
        is_open = np.isfinite(expected.fixed_cost)
        for values in (lambda p: p.tolls, lambda p: p.background, lambda p: p.link_time(np.full(6, 5.0))):
            np.testing.assert_array_equal(values(found)[is_open], values(expected)[is_open])
    jt.write_gmns(plain, tmp_path, overwrite=True)
    assert jt.read_gmns(tmp_path).periods == ()


def test_other_writers_keep_the_periods_or_refuse(tmp_path):
    day = jt.from_tables(triangle(), table(), hours=HOURS, nodes={1: (0, 0), 2: (1, 1), 3: (2, 0)})
    refused("problem.during", jt.write_tntp, day, tmp_path / "net", tmp_path / "trips")
    refused("problem.during", jt.write_geojson, day, tmp_path / "day.geojson")
    refused("problem.during", jt.to_networkx, day)
    refused("choice of time", jt.write_gmns, day.replace(time_choice=jt.TimeChoice(0.1)), tmp_path)
    eq = jt.solve(day)
    edge = jt.to_networkx(eq).edges[1, 3, 1]
    np.testing.assert_allclose([edge["flow_am"], edge["time_am"], edge["flow_pm"]], [600, 16, 0])
    for matrices in ({"trips": eq.demand}, {"trips": table()}):
        refused("Give each period", jt.write_omx, matrices, tmp_path / "day.omx", zones=[1, 3])
    assert not list(tmp_path.iterdir())
