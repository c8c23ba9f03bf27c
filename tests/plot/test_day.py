"""Maps and charts of a day on one road, with time 10 + x, beside a spare one that takes 100."""

import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.plot.quantities import read_quantity


@pytest.fixture(scope="module")
def problem():
    network = jt.Network(["A", "A"], ["B", "B"], ["A", "B"])
    periods = [jt.Period("am", 8, hours=2), jt.Period("$day_", 6, hours=6), jt.Period("pm", 3, closed=[1])]
    return jt.Problem(network, jt.BPR([10, 100], 10, [1, 0], 1), [[0, 5], [0, 0]], periods=periods)


@pytest.fixture(scope="module")
def day(problem):
    """20, 5 and 15 trips an hour. Those of the last period take the spare road."""
    return jt.solve(problem, {"am": np.array([3.0, 0]), "$day_": np.array([1.0, 0])})


def test_a_map_shows_the_whole_day(day):
    expected = {"flow": [70, 15], "time": [(40 * 30 + 30 * 15) / 70, 100], "toll": [3, 0]}
    for name, values in expected.items():
        np.testing.assert_allclose(read_quantity(day, name).values, values)
    ax = jt.plot.network(day, "congestion", width="flow")
    assert ax.get_title("left") == "Congestion over the day"
    np.testing.assert_allclose(sorted(ax.collections[0].get_array()), [1, 165 / 70])
    assert jt.plot.zones(day, [1, -1]).collections
    with pytest.raises(jt.InputError, match="a row for each period"):
        jt.plot.network(day, day.flow)


def test_a_difference_needs_the_same_hours(problem, day):
    diverted = jt.solve(problem, {"am": np.array([200.0, 0])})
    np.testing.assert_allclose(
        sorted(jt.plot.difference(day, diverted).collections[0].get_array()), [-40, 40]
    )
    with pytest.raises(jt.InputError, match=r'Pick a period of each, as in eq\["am"\]'):
        jt.plot.difference(day["am"], day)


def test_traffic_through_the_day(day):
    ax = jt.plot.day(day, label="all")
    jt.plot.day(day, [1], ax=ax, label="road")
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0, 2, 8, 9], [20, 5, 15, 15]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [20, 5, 0, 0])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["am\n2 h", "$day_\n6 h", "pm\n1 h"]
    assert ax.get_ylim()[0] == 0
    with pytest.raises(jt.InputError, match="a problem with periods"):
        jt.plot.day(day["am"])


def test_a_batch_of_days_is_its_mean_in_a_band(problem):
    ax = jt.plot.day(jt.solve_batch(problem, demand=np.array([1.0, 2.0])))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [30, 7.5, 22.5, 22.5])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(39)
