"""Maps: what the artists hold, and where the pixels land."""

import dataclasses
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import jaxtraffic as jt
from jaxtraffic.plot.layout import lay_out, lay_out_like


def shown(ax):
    return np.sort(ax.collections[0].get_array())


def colour_bar(ax):
    return ax.collections[0].colorbar


def pixel(ax, point, up=0.0):
    """The colour that is drawn `up` points above a place on the map."""
    figure = ax.figure
    figure.canvas.draw()
    x, y = ax.transData.transform(point) + np.array([0, up * figure.dpi / 72])
    return np.asarray(figure.canvas.buffer_rgba())[round(figure.bbox.height - y), round(x)] / 255


def road(tail, head, **options):
    return jt.Network(tail, head, [tail[0]], **options)


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, jaxtraffic as jt; jt.plot.network; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_named_values(braess, tolled):
    expected = {
        "flow": tolled.flow,
        "toll": tolled.tolls,
        "time": tolled.time,
        "free_time": braess.cost.free_time,
        "congestion": tolled.time / tolled.free_time,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(shown(jt.plot.network(tolled, name)), np.sort(values))
    np.testing.assert_allclose(shown(jt.plot.network(braess, "free_time")), np.sort(braess.cost.free_time))


def test_the_given_axis_is_used_and_flow_is_the_default(untolled):
    _, ax = plt.subplots()
    assert jt.plot.network(untolled, ax=ax) is ax
    assert colour_bar(ax).ax.get_ylabel() == "Flow"
    bands = ax.collections[0]
    assert np.corrcoef(bands.get_array(), bands.get_linewidths())[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("zoom", [1, 50])
def test_each_direction_lies_on_its_right_at_any_zoom(zoom):
    network = road([1, 2, 1], [2, 1, 2], coordinates={1: (0, 0), 2: (10, 0)})
    ax = jt.plot.network(network, [1, 2, 3], width=1)
    ax.set(xlim=(2.5 - 5 / zoom, 2.5 + 5 / zoom), ylim=(-2 / zoom, 2 / zoom))
    bands = ax.collections[0]
    width = bands.get_linewidths()[0]
    for value, up in [(2, 0.6 * width), (1, -0.6 * width), (3, -1.7 * width)]:
        np.testing.assert_allclose(pixel(ax, (2.5, 0), up), bands.to_rgba(value), atol=0.01)


def test_signed_values_get_a_scale_centred_on_zero(braess):
    bands = jt.plot.network(braess, [-1, 0, 4, 2, 0]).collections[0]
    assert bands.get_clim() == (-4, 4)
    (red, _, blue, _), grey = bands.to_rgba(-2.0), bands.to_rgba(0.0)
    assert blue > red
    assert np.ptp(grey[:3]) < 0.01
    assert jt.plot.network(braess, [-1e-17, 0, 4, 2, 0]).collections[0].get_clim() == (0, 4)


def test_values_by_link_id():
    network = road([1, 2, 3], [2, 3, 1], link_ids=["x", "y", "z"])
    for values in ({"z": 5, (1, 2): 2}, pd.Series({"z": 5, "x": 2}), pd.Series([2, 0, 5])):
        bands = jt.plot.network(network, values).collections[0]
        start_of_five = bands.get_segments()[np.argmax(bands.get_array())][0]
        np.testing.assert_array_equal(start_of_five, lay_out(network).points[2])
        np.testing.assert_array_equal(np.sort(bands.get_array()), [0, 2, 5])


def test_outliers_beyond_the_scale_are_marked():
    network = road(range(1000), range(1, 1001), coordinates={n: divmod(n, 30) for n in range(1001)})
    bar = colour_bar(jt.plot.network(network, np.r_[np.ones(999), 1e6]))
    assert (bar.vmax, bar.extend) == (1, "max")
    assert colour_bar(jt.plot.network(network, np.arange(1000), limits=(10, 2000))).extend == "min"


def test_closed_links_are_dotted(braess, shortcut):
    closed = jt.solve(braess, np.where(shortcut, np.inf, 0))
    ax = jt.plot.network(closed, "toll")
    assert len(shown(ax)) == 4
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Closed"]


def test_a_link_closed_to_one_class_shows_the_toll_of_the_others(untolled):
    tolls = np.array([[np.inf, np.inf, 1, 0, 0], [np.inf, 3, 2, 0, 0]])
    ax = jt.plot.network(dataclasses.replace(untolled, class_tolls=tolls), "toll")
    np.testing.assert_array_equal(shown(ax), [0, 0, 2, 3])


def test_a_width_of_its_own_gets_a_legend(untolled):
    legend = jt.plot.network(untolled, "time", width="flow").get_legend()
    assert legend.get_title().get_text() == "Flow"
    assert len(legend.get_texts()) >= 2


def test_a_failed_solve_says_so(braess, untolled):
    failed = jt.solve(braess, max_steps=0, strict=False)
    assert jt.plot.network(failed).get_title("left") == "Not converged"
    assert jt.plot.difference(failed, untolled, title="Tolls").get_title("left") == "Tolls — Not converged"
    assert jt.plot.convergence(failed).get_legend().get_texts()[0].get_text() == "Not converged"


def test_difference_is_after_minus_before(untolled, tolled):
    ax = jt.plot.difference(untolled, tolled)
    np.testing.assert_allclose(shown(ax), [-2, -1, -1, 1, 1], atol=1e-6)
    assert colour_bar(ax).ax.get_ylabel() == "Change in flow"
    assert jt.plot.difference(untolled, tolled, "toll").collections[0].get_clim() == (-20, 20)
    assert not shown(jt.plot.difference(tolled, tolled, "time")).any()


def test_both_plans_share_a_scale(plan):
    left, right = jt.plot.plans(plan)
    np.testing.assert_allclose(shown(left), [0, 0, 2, 2])
    np.testing.assert_allclose(shown(right), [0, 0.5, 0.5, 1.5])
    assert left.collections[0].get_clim() == right.collections[0].get_clim() == (0, 2)
    assert "infeasible" in left.get_title("left")
    assert jt.plot.plans(plan, ax=(axes := plt.subplots(2)[1])) == tuple(axes)
    np.testing.assert_allclose(shown(jt.plot.difference(plan.baseline, plan)), [-1.5, -1.5, 0, 1.5])


def test_users_text_stays_text():
    broken_math = r"$\frac{ $_"
    problem = jt.Problem(road([broken_math], ["b"]), jt.BPR(1, 1), [[0]], name=broken_math)
    ax = jt.plot.network(problem, [1], label=broken_math)
    ax.figure.canvas.draw()
    assert ax.get_title("left") == colour_bar(ax).ax.get_ylabel() == broken_math
    assert broken_math in [text.get_text() for text in ax.texts]


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.integers(0, 6), st.integers(0, 6), st.sampled_from([0, 1, -2, np.nan])), min_size=1
    ),
    st.dictionaries(st.integers(0, 6), st.tuples(st.integers(0, 2), st.integers(0, 2))),
)
def test_any_network_fits_on_its_map(links, coordinates):
    """Self-loops, islands, and coordinates that are missing or coincide."""
    tail, head, values = zip(*links, strict=True)
    network = road(tail, head, coordinates=coordinates)
    ax = jt.plot.network(network, values)
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    low, high = ax.viewLim.get_points()
    points = lay_out(network).points
    assert np.all((low[None] < points) & (points < high[None]))


@pytest.mark.parametrize("side", [5, 40])
def test_the_schematic_layout_of_a_grid_is_a_grid(side):
    node = np.arange(side**2).reshape(side, side)
    tail, head = np.r_[node[:-1].ravel(), node[:, :-1].ravel()], np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    sample = slice(None, None, side // 5)
    true = np.column_stack(np.divmod(node.ravel(), side))[sample]
    assert np.corrcoef(pdist(true), pdist(lay_out(road(tail, head)).points[sample]))[0, 1] > 0.97


@pytest.mark.parametrize("placed", [0, 25])
def test_the_pieces_of_a_network_lie_side_by_side(placed):
    """Three grids, of which one may have coordinates."""
    node = np.arange(75).reshape(3, 5, 5)
    tail, head = (np.append(node[:, a], node[:, :, a]) for a in (slice(-1), slice(1, None)))
    true = np.column_stack(np.divmod(np.arange(25), 5))
    points = lay_out(road(tail, head, coordinates=dict(enumerate(true[:placed])) or None)).points.reshape(
        3, 25, 2
    )
    for piece, other in zip(points, np.roll(points, 1, axis=0), strict=True):
        assert np.corrcoef(pdist(true), pdist(piece))[0, 1] > 0.97
        assert ((piece.min(0) > other.max(0)) | (piece.max(0) < other.min(0))).any()
        assert np.ptp(piece, axis=0).min() > np.ptp(points, axis=(0, 1)).max() / 5


def test_a_new_road_leaves_a_schematic_layout_in_place():
    base, wider = road([1, 2, 3], [2, 3, 4]), road([1, 2, 3, 1, 5], [2, 3, 4, 5, 4])
    old, new = lay_out(base).points, lay_out_like(wider, base).points
    np.testing.assert_allclose(new, [*old, (old[0] + old[3]) / 2])


def test_a_slight_gain_is_green_beside_large_losses():
    ax = jt.plot.zones(jt.Network([1, 2], [2, 3], [1, 2, 3]), [0.02, -2.5, 0])
    discs = ax.collections[-1]
    (red, green, _, _), nothing = discs.to_rgba(np.array([0.02, 0]))
    assert green > red + 0.15 and np.ptp(nothing[:3]) < 0.01


def test_a_node_without_coordinates_lies_between_its_neighbours():
    network = road([1, 2], [2, 3], coordinates={1: (0, 0), 3: (4, 2)})
    np.testing.assert_allclose(lay_out(network).points[1], [2, 1])
    assert "1 of 3 nodes have no coordinates" in jt.plot.network(network).texts[-1].get_text()


def test_degrees_are_drawn_true_to_shape():
    oslo = road([1], [2], coordinates={1: (10.7, 59.9), 2: (10.8, 60.1)})
    assert jt.plot.network(oslo).get_aspect() == pytest.approx(2)
    norway = road([1], [2], coordinates={1: (5, 55), 2: (15, 65)}, crs="EPSG:4326")
    assert jt.plot.network(norway).get_aspect() == pytest.approx(2)
    assert jt.plot.network(road([1], [2], coordinates={1: (0, 50), 2: (40, 70)})).get_aspect() == 1


def test_maps_have_a_title_and_a_unit(braess, untolled, tolled):
    for ax, title, unit in [
        (jt.plot.network(untolled), "Traffic", "vehicles"),
        (jt.plot.network(braess, "free_time", unit="minutes"), "Braess: Free-flow time", "minutes"),
        (jt.plot.network(untolled, "congestion", title=""), "", "ratio"),
        (jt.plot.difference(untolled, tolled, "toll"), "Change in tolls", "money"),
    ]:
        assert (ax.get_title("left"), colour_bar(ax).ax.get_title("left")) == (title, unit)


def test_links_follow_their_geometry_side_by_side():
    """The nodes have no coordinates, and the bend lies far outside the span of the two ends."""
    bend = [(0, 0), (0, 8), (6, 8), (6, 0)]
    ax = jt.plot.network(road([1, 2], [2, 1], geometry=[bend, bend[::-1]]), [1, 2], width=1)
    bands = ax.collections[0]
    for value, side in [(1, -1), (2, 1)]:
        found = pixel(ax, (1, 8), 0.6 * side * bands.get_linewidths()[0])
        np.testing.assert_allclose(found, bands.to_rgba(value), atol=0.01)
    np.testing.assert_array_equal(pixel(ax, (3, 0)), 1)


def test_the_map_fills_its_figure():
    ax = jt.plot.network(jt.datasets.city(size=12), "free_time")
    ax.figure.canvas.draw()
    drawn = np.ptp(ax.transData.transform(lay_out(jt.datasets.city(size=12).network).points), axis=0)
    assert np.all(drawn / ax.figure.bbox.size > [0.75, 0.85])


def test_nodes_do_not_hide_a_short_link():
    network = road([1, 2, 3], [2, 3, 4], coordinates={1: (0, 0), 2: (5, 0), 3: (5.4, 0), 4: (10, 0)})
    ax = jt.plot.network(network, [1, 3, 1])
    np.testing.assert_allclose(pixel(ax, (5.13, 0)), ax.collections[0].to_rgba(3), atol=0.01)
    assert [text.get_text().strip() for text in ax.texts] == ["1", "2", "3", "4"]


def test_zones_are_coloured_by_their_id():
    places = {1: (0, 0), 2: (4, 0), 3: (4, 3), 4: (0, 3)}
    network = jt.Network(
        [1, 2, 3], [2, 3, 4], [2, "north", 1], zone_nodes={"north": [3, 4]}, coordinates=places
    )
    for values in ({"north": -5, 1: 2}, pd.Series({1: 2, "north": -5}), [np.nan, -5, 2]):
        ax = jt.plot.zones(network, values)
        (discs,) = (each for each in ax.collections if each.colorbar)
        for place, colour in [((2, 3), discs.to_rgba(-5)), ((0, 0), discs.to_rgba(2)), ((4, 0), 1)]:
            np.testing.assert_allclose(pixel(ax, place), colour, atol=0.01)


def test_difference_across_an_edit(untolled):
    """The shortcut, with its two trips, now leads to a new node."""
    network = untolled.network.replace(link_ids=[1, 2, 3, "new", 5], head=[3, 4, 2, 9, 2])
    ax = jt.plot.difference(untolled, dataclasses.replace(untolled, network=network))
    np.testing.assert_allclose(shown(ax), [-2, 0, 0, 0, 0, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda problem, eq: jt.plot.network(problem, "flow"), "jt.solve"),
        (lambda problem, eq: jt.plot.network(eq, "speed"), "flow, congestion"),
        (lambda problem, eq: jt.plot.network(eq, np.ones((2, 5))), r"shape \(2, 5\)"),
        (lambda problem, eq: jt.plot.network(eq.flow), "Expected a problem"),
        (lambda problem, eq: jt.plot.network(eq, limits=(1, 1)), "lower first"),
        (lambda problem, eq: jt.plot.network(jax.tree.map(lambda x: x[None], eq)), "batch"),
        (lambda problem, eq: jax.jit(jt.plot.network)(eq), "outside jit"),
        (lambda problem, eq: jt.plot.difference(eq, road([1], [2])), "same links"),
        (lambda problem, eq: jt.plot.network(eq, eq.skim().sum(axis=1)), "jt.plot.zones"),
        (lambda problem, eq: jt.plot.network(eq, width=pd.Series({2: 7.0, 1: 3.0})), "jt.plot.zones"),
        (lambda problem, eq: jt.plot.zones(eq, {3: 1.0}), "no zone with id 3"),
        (lambda problem, eq: jt.plot.zones(eq, eq.flow), r"shape \(5,\)"),
        (lambda problem, eq: jt.plot.plans(eq), "jt.robust_plan"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(braess, untolled, draw, message):
    with pytest.raises(jt.InputError, match=message):
        draw(braess, untolled)
    assert not plt.get_fignums()
