"""Trips by period and class, in every form and through every reader."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.inputs.reader.clock import as_window

from ..samples import NET, TRIPS, refused, save, triangle

HOURS = {"am": 2, "pm": 3}


def table(periods=("AM", "PM"), **columns):
    return pd.DataFrame(
        {"origin": [1, 3], "destination": [3, 1], "trips": [2000, 900], "period": periods} | columns
    )


def matrix(there=0, back=0):
    return pd.DataFrame([[0, there], [back, 0]], [1, 3], [1, 3])


def omx(folder, **matrices):
    jt.write_omx(matrices, folder / "trips.omx")
    return folder / "trips.omx"


def lengths(day):
    return [(period.name, float(period.hours)) for period in day.periods]


def assert_is_day(day):
    assert lengths(day) == [("am", 2), ("pm", 3)]
    assert [day.during(name).demand.tolist() for name in HOURS] == [[[0, 1000], [0, 0]], [[0, 0], [300, 0]]]
    assert day.cost.capacity[0] == 1000


@pytest.mark.parametrize("form", ["table", "index", "csv", "omx", "dict", "own heading", "graph"])
def test_every_form_gives_the_same_day(form, tmp_path):
    demand = {
        "index": table().set_index(["period", "origin", "destination"]),
        "csv": io.StringIO("From;To;Time of day;Trips\n3;1;pm ;900\n1;3;AM;1500\n1;3;am;500\n"),
        "omx": omx(tmp_path, trips_PM=matrix(back=900), trips_AM=matrix(2000)),
        "dict": {"am": {(1, 3): 2000}, "pm": matrix(back=900)},
        "own heading": table().rename(columns={"period": "When"}),
    }.get(form, table())
    columns = {"period": "When"} if form == "own heading" else None
    if form == "graph":
        graph = jt.to_networkx(jt.from_tables(triangle(), matrix()))
        assert_is_day(jt.from_networkx(graph, demand, hours=HOURS))
    else:
        assert_is_day(jt.from_tables(triangle(), demand, hours=HOURS, columns=columns))


def test_the_day_has_the_flows_of_its_average_hours():
    eq = jt.solve(jt.from_tables(triangle(), table(), hours=HOURS))
    np.testing.assert_allclose(eq.flow[:, :2], [[600, 0], [0, 400 / 3]], atol=1e-8)
    np.testing.assert_allclose(eq.total_time, 2000 * 16 + 900 * (10 + 4 / 3))


def test_a_tntp_network_takes_a_file_for_each_period(tmp_path):
    net, trips = save(tmp_path, "net.tntp", NET), save(tmp_path, "trips.tntp", TRIPS)
    day = jt.read_tntp(net, {"am": trips, "pm": {(2, 1): 6}}, hours=HOURS)
    assert [period.demand.tolist() for period in day.periods] == [[[0, 10], [1, 0]], [[0, 0], [6, 0]]]
    weighed = {name: save(tmp_path, name, f"<TOLL FACTOR> {k}\n{TRIPS}") for name, k in HOURS.items()}
    refused("differ in their <TOLL FACTOR>", jt.read_tntp, net, weighed, hours=HOURS)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0700_0900", "07:00-09:00"),
        ("7:00 \u2013 9:30", "07:00-09:30"),
        ("01111100_1900_0700", "19:00-07:00"),
        ("4:00 PM to 12:00 AM", "16:00-24:00"),
        ("00:00:00-23:59:00", "00:00-24:00"),
        *((unclear, "None") for unclear in ["9:00-3:00", "7-9", "4:00-6:00 pm", "0700-0700", "0700-2500"]),
    ],
)
def test_clock_times(text, times):
    assert str(as_window(text)) == times


def test_a_file_may_settle_the_lengths(tmp_path):
    def read(demand, **options):
        return lengths(jt.from_tables(triangle(), demand, **options))

    assert read(table(["19:00-07:00", "07:00-09:30"])) == [("07:00-09:30", 2.5), ("19:00-07:00", 12)]
    assert read(table(hours=[2, 0.5])) == [("AM", 2), ("PM", 0.5)]
    assert read(table(hours=[2, 0.5]), hours={"PM": 4}) == [("AM", 2), ("PM", 4)]
    assert read(table(time_period=["0700_0900", "1600_1900"])) == [("AM", 2), ("PM", 3)]
    assert read(table([1.0, 2.0]), hours={2: 3, 1: "07:00-09:00"}) == [("2", 3), ("1", 2)]
    by_clock = omx(tmp_path, **{"0700_0900": matrix(1), "0900_1000": matrix(2)})
    assert read(by_clock) == [("0700_0900", 2), ("0900_1000", 1)]


@pytest.mark.parametrize(
    ("demand", "options", "message"),
    [
        (table(), {}, r"how long AM, PM are.*hours=\{'AM': 2, 'PM': 3\}.*ignore=\['period'\]"),
        (table(), {"hours": {"am": 2}}, "how long PM is"),
        (table(), {"hours": 5}, "give hours by name"),
        (table(), {"hours": HOURS | {"night": 8}}, "'night', but .* has only am, pm"),
        (table(), {"hours": {"am": 0, "pm": 3}}, "hours of am must be"),
        (table(), {"hours": {"am": "dawn", "pm": 3}}, "hours of am is 'dawn'"),
        (table(["AM", None]), {"hours": {"am": 2}}, "row 2.*name is missing"),
        (table(["0000_2400", "0700_0900"]), {}, "overlap"),
        (table(["AM", "AM"], hours=[2, 3]), {}, "hours of AM as 2.0, 3.0"),
        (table(["AM", "AM"], time_period=["0700_0800", "0800_0900"]), {}, "more than one time_period"),
        (table(None, origin=1, destination=3, hours=[7, 8]), {}, "more than one hours"),
        (matrix(5), {"hours": HOURS}, "does not say in which of the periods"),
        (pd.concat([table(year=1), table(year=2)]), {"hours": HOURS}, "more than one year"),
        (table(mode=["car", "truck"]), {}, r"2 things open.*pce=\{'car': 1, 'truck': 1\}.*hours="),
        (table(mode=["car", "truck"]), {"hours": HOURS, "pce": {"car": 1}}, "demand has car, truck"),
    ],
)
def test_what_is_open_is_refused(demand, options, message):
    refused(message, jt.from_tables, triangle(), demand, **options)


def test_one_period_stays_one_steady_state_unless_it_is_named():
    morning = table().iloc[:1]
    plain = jt.from_tables(triangle(), morning, hours=2)
    assert (plain.periods, plain.cost.capacity[0]) == ((), 2000)
    assert jt.from_tables(triangle(), table(), ignore="period").demand.tolist() == [[0, 2000], [900, 0]]
    for demand in (morning, matrix(2000)):
        assert lengths(jt.from_tables(triangle(), demand, hours={"am": 2})) == [("am", 2)]


def test_an_omx_file_does_not_say_what_its_matrices_are(tmp_path):
    path = omx(tmp_path, am=matrix(2000), pm=matrix(back=900), total=matrix(2000, 900))
    refused("2 things open.*hours=.*pce=.*trips.omx:am.*toll_weight", jt.from_tables, triangle(toll=1), path)
    refused(r"also has 'total'.*ignore=\['total'\]", jt.from_tables, triangle(), path, hours=HOURS)
    assert_is_day(jt.from_tables(triangle(), path, hours=HOURS, ignore="total"))
    assert jt.from_tables(triangle(), f"{path}:am").periods == ()


@pytest.mark.parametrize("form", ["table", "omx", "dict"])
def test_periods_combine_with_classes(form, tmp_path):
    trucks = table().iloc[:1].assign(trips=100)
    demand = {
        "table": pd.concat([table(**{"class": "Car"}), trucks.assign(**{"class": "truck"})]),
        "omx": omx(tmp_path, am_car=matrix(2000), carPM=matrix(back=900), TRUCK_AM=matrix(100)),
        "dict": {"car": table(), "truck": trucks},
    }[form]
    options = {"hours": HOURS, "pce": {"car": 1, "truck": 2.5}}
    day = jt.from_tables(triangle(), demand, **options)
    found = [(c.name, float(c.pce), float(c.demand.sum())) for n in HOURS for c in day.during(n).classes]
    assert found == [("car", 1, 1000), ("truck", 2.5, 50), ("car", 1, 300), ("truck", 2.5, 0)]
    if form == "omx":
        refused("would be added up", jt.from_tables, triangle(), demand, hours=HOURS)
        refused("class_uses", jt.from_tables, triangle(allowed_uses=["auto", "all"] * 3), demand, **options)


def test_an_aequilibrae_project_takes_periods_for_one_mode_or_several(data, tmp_path):
    def read(**options):
        project = data / "aequilibrae/sioux_falls.zip"
        return jt.read_aequilibrae(project, tmp_path / "trips.omx", hours=HOURS, toll_weight=0, **options)

    omx(tmp_path, am=matrix(20), pm=matrix(60))
    assert [float(read().during(name).demand.sum()) for name in HOURS] == [10, 20]
    (tmp_path / "trips.omx").unlink()
    omx(tmp_path, car_am=matrix(20), car_pm=matrix(60), am_trucks=matrix(4))
    found = [(c.name, float(c.demand.sum()), len(c.banned)) for c in read(mode="cT").during("am").classes]
    assert found == [("car", 10, 0), ("trucks", 2, 2)]
