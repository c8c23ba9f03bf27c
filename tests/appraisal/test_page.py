"""The page as a file: what it says, its size, and how it is written."""

import base64
import dataclasses
import gzip
import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxtraffic as jt
from jaxtraffic.appraisal.page.scales import Scale, even_steps, growing_steps
from jaxtraffic.appraisal.page.wording import amount, figure, percent
from jaxtraffic.plot.style import FAINT, ZONE_RAMPS

from .conftest import LINKS, to_b, two_routes
from .test_days import PERIODS, TOLL, chosen, day_of

UNITS = {"time": "minutes", "distance": "km", "money": "euros"}


def written(source, folder, **options):
    source.write_html(folder / "study.html", overwrite=True, **options)
    return (folder / "study.html").read_text(encoding="utf-8")


def map_data(page, view=0):
    packed = re.search(r'<script id="data"[^>]*>(.*?)</script>', page)[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))["views"][view]


def labels(layer, state=-1):
    return [layer["swatches"][k]["label"] if k >= 0 else None for k in layer["states"][state]]


def prose(page):
    """What a reader sees."""
    text = re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(text).replace("\N{MINUS SIGN}", "-").split())


def table(page, kind):
    return prose(re.search(f'<table class="{kind}.*?</table>', page, re.DOTALL)[0])


def test_the_page_states_the_scheme_and_then_the_changes(untolled, tolled, tmp_path):
    page = written(jt.compare(untolled, tolled), tmp_path, units=UNITS)
    assert (
        "The scheme It sets a charge on 1 link: 6.00 euros. In the modelled period "
        "Total travel time falls by 1.3%, for the same number of trips. "
        "Time per trip falls by 1.3%"
    ) in prose(page)
    assert (
        "lose 80.0 euros and revenue rises by 96.0 euros, which leaves a net benefit of 16.0 euros."
        in prose(page)
    )
    assert "Total travel time -0.267 hours -1.3% From 20.8 to 20.6 hours" in prose(page)
    assert "Travellers from 2 zones lose. No zone gains." in prose(page) and "Gain most" not in page
    data = map_data(page)
    layers = data["layers"]
    assert labels(layers["scheme"]) == ["6", "Other links", "Other links"]
    assert labels(layers["change"]) == ["\N{MINUS SIGN}2 or less", "+2 or more", "Within 0.1"]
    assert labels(layers["congestion"]) == ["100 to 200", "50 to 100", "Under 10"]
    assert [labels(layers["toll"], state) for state in (0, 1)] == [["None"] * 3, ["6", "None", "None"]]
    assert data["zoneGains"][0] == ["Gain per trip (euros)", [-2, None, -2]]


def test_trips_that_go_are_not_passed_off_as_time_saved(tmp_path):
    """On one link with time 10 + x and demand 50 - cost, a toll of 8 takes 20 trips of 30 to 16 of 26."""
    problem = two_routes({"a": LINKS["a"]}, demand=jt.LinearDemand(to_b(50), to_b(1)))
    page = written(jt.compare(jt.solve(problem), jt.solve(problem, np.array([8.0]))), tmp_path, units=UNITS)
    assert (
        "The number of trips falls by 20%, and total travel time falls by 31%. "
        "Time per trip falls by 13%, from 30.0 to 26.0 minutes."
    ) in prose(page)


def test_a_class_that_loses_shows_no_benefit(with_classes, tmp_path):
    """The lorries pay 86.4 and lose 32, so their share of the net benefit is positive."""
    comparison = jt.compare(*with_classes)
    lorries = comparison.summary().loc["lorry"]
    assert lorries.welfare > 0 > lorries.surplus
    shown = table(written(comparison, tmp_path, units=UNITS), "classes")
    assert "benefit" not in shown and "Value of time euros an hour" in shown
    assert "car -0.50 -10.0 0 +1.00 0 30 lorry -4.00 -32.0 0 -1.70 +86.4 240 " in shown


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ({"time": "s", "distance": "m"}, ["-0.00444 hours", "-0.400 seconds", "+0.0200 km", "of money,"]),
        ({"time": "Hours", "distance": "feet"}, ["-16.0 hours", "-24.0 minutes", "+0.00379 miles"]),
        ({"time": "ticks", "money": "£"}, ["-16.0 ticks", "+20.0 distance units", "£ / ticks"]),
        (
            None,
            ["-16.0 time units", "units of time, distance and money", "a unit of money is a unit of time"],
        ),
    ],
)
def test_only_stated_units_are_converted(untolled, tolled, tmp_path, units, expected):
    text = prose(written(jt.compare(untolled, tolled), tmp_path, units=units))
    assert [each for each in expected if each not in text] == []
    assert units or not re.search("minute|hour|euro|km", text)


def test_a_charge_by_distance_and_a_change_of_price(untolled, tolled, tmp_path):
    by_distance = jt.solve(two_routes(demand=to_b(30, 10)), 0.5 * untolled.network.length)
    assert "a charge on every link: 0.50 euros / km." in written(
        jt.compare(untolled, by_distance), tmp_path, units=UNITS
    )
    assert "changes the charge on 1 link: -6.00 money units." in prose(
        written(jt.compare(tolled, untolled), tmp_path)
    )


@pytest.mark.parametrize("rate", [0.1, 0.7, 1 / 3])
def test_a_rate_by_distance_has_one_colour_whatever_the_lengths(untolled, rate, tmp_path):
    by_distance = jt.solve(two_routes(demand=to_b(30, 10)), rate * untolled.network.length)
    page = written(jt.compare(untolled, by_distance), tmp_path, units=UNITS | {"distance": "feet"})
    layer = map_data(page)["layers"]["scheme"]
    assert layer["unit"] == "Charge, in euros / mile" and len(set(layer["states"][0])) == 1
    assert float(labels(layer)[0].replace(",", "")) == pytest.approx(5280 * rate)


def test_a_small_change_in_time_per_trip_is_in_seconds(untolled, tolled, tmp_path):
    """Forty trips save 16 minutes."""
    page = written(jt.compare(untolled, tolled), tmp_path, units=UNITS)
    assert "Time per trip -24.0 seconds -1.3% From 31.2 to 30.9 minutes" in prose(page)
    assert "Time per trip seconds" in table(page, "classes") and "-24.0" in table(page, "classes")


def test_closed_added_and_removed_links(untolled, tmp_path):
    closed = jt.solve(two_routes(demand=to_b(30, 10)), np.array([np.inf, 0, 0]))
    network = closed.network.replace(link_ids=["a", "b", "new spur"], tail=["A", "A", "D"], length=None)
    page = written(
        jt.compare(untolled, dataclasses.replace(closed, network=network)), tmp_path, altered=["b"]
    )
    assert "It adds 1 link, removes 1 link, closes 1 link and alters 1 link." in page
    assert "Distance driven" not in page
    layers = map_data(page)["layers"]
    assert labels(layers["scheme"]) == ["Closed", "Altered link", "New link", "Removed"]
    assert labels(layers["flow"], 0)[2] is labels(layers["flow"], 1)[3] is None
    assert labels(layers["flow"], 1)[0] == "Closed"


def test_a_wider_road_is_not_called_nothing(untolled, tmp_path):
    wider = jt.solve(two_routes(LINKS | {"a": ("A", "B", 10, 0.5, 3)}, demand=to_b(30, 10)))
    assert "such as capacities or demand" in written(jt.compare(untolled, wider), tmp_path)


@pytest.mark.slow
def test_the_maps_show_where_a_fee_is_due(untolled, with_a_fee, tmp_path):
    page = written(jt.compare(untolled, with_a_fee), tmp_path)
    assert labels(map_data(page)["layers"]["toll"]) == ["6", "None", "None"]
    assert "paid once for a trip" in page


def test_a_design_that_charges_nothing_says_so(untolled, tmp_path):
    empty = jt.solve(two_routes(demand=to_b(0)), np.zeros(3))
    rounding = jt.solve(two_routes(demand=to_b(30, 10)), np.array([1e-12, 0, 0]))
    for before, after in ((untolled, untolled), (empty, empty), (untolled, rounding)):
        text = prose(written(jt.compare(before, after), tmp_path))
        assert "Nothing is charged, and no link is added or closed. In the" in text
        assert "Trips, travel time and what travellers pay do not change." in text
        assert "No zone" in text and not re.search("(Gain|Lose) most", text)


def test_the_business_case(untolled, tolled, tmp_path):
    """The toll gains 16 each time, and 1 at the end of each of two years is worth 1.44 now."""
    options = {"Toll": tolled, "Dear": tolled, "Unpriced": tolled}
    terms = {"per_year": 1e5, "years": 2, "discount": 0.25}
    case = jt.appraise(
        untolled, options, cost={"Toll": 1e6, "Dear": 4e6}, running_cost={"Toll": 1e5}, **terms
    )
    page = written(case, tmp_path, units=UNITS, text={"Dear": "Gold gantries.", "Why": "One.\n\nTwo."})
    assert table(page, "case").replace(" million euros", "") == (
        "Toll Dear Unpriced Net benefit a year 1.60 1.60 1.60 Cost now 1.00 4.00 Not stated "
        "Running cost a year 0.100 None stated None stated Present value of benefits 2.30 2.30 2.30 "
        "Present value of costs 1.14 4.00 Not stated Net present value 1.16 -1.70 Not known "
        "Ratio of benefit to cost 2.01 0.58 Not known"
    )
    for sentence in (
        "Why One. Two. The options Toll It sets",
        "Dear Gold gantries. It sets",
        "are known, “Toll” has the highest net present value: 1.16 million euros.",
        "Its cost is not stated, so whether it is worth its cost is not known.",
        "occurs 100,000 times a year",
        "discounted at 25% a year",
    ):
        assert sentence in prose(page)
    with pytest.raises(jt.InputError, match="altered must be a dict"):
        written(case, tmp_path, altered={"Tol": ["a"]})


def test_the_accounts_with_fuel_and_emissions(tmp_path):
    """The toll moves 4 trips from 3 km to 8. Fuel, at 0.3 a km, has already moved one the other way."""
    length = np.array([3.0, 8, 2])
    problem = two_routes(
        classes=[jt.UserClass(to_b(30, 10), "car", operating_cost=0.3 * length)],
        externalities=[jt.Externality("co2", 0.2 * length, price=0.5)],
    )
    comparison = jt.compare(*(jt.solve(problem, np.array([toll, 0, 0])) for toll in (0.0, 6.0)))
    page = written(comparison, tmp_path, units=UNITS | {"co2": "kg"})
    assert table(page, "accounts").replace(" euros", "") == (
        "Change in After co2 kg +4.00 (+8.5%) Travellers' gain, after what they pay -80.0 "
        "Of which, savings in operating costs -6.00 "
        "Revenue +102 Harm to others avoided -2.00 Net benefit +20.0"
    )
    assert "harm to others rises by 2.00 euros, which leaves a net benefit of 20.0 euros." in page
    assert "co2, at 0.5 euros / kg" in page


def test_scenarios_give_means_and_bands(tmp_path):
    """A toll of 6 saves 16 and moves 4 trips, and one of 3 saves 14 and moves 2."""
    problem, tolls = two_routes(demand=to_b(30, 10)), np.outer([6.0, 3.0], [1, 0, 0])
    base, option = (jt.solve_batch(problem, tolls=share * tolls) for share in (0, 1))
    case = jt.appraise(
        base, {"Toll": option, "Unpriced": option}, cost={"Toll": 10}, per_year=1, years=1, discount=0
    )
    page = written(case, tmp_path, units=UNITS)
    assert "net present value is 5.00 euros, in a band from 4.10 to 5.90." in page
    assert "5th percentile euros 14.1 14.1 High: 95th percentile euros 15.9 15.9" in table(page, "case")
    assert page.count('class="band"') == 1 and "It does best in 2 of 2 scenarios." in page
    assert map_data(page)["linkRows"][0] == ["Flow (vehicles)", [20, 20, 10], [17, 23, 10]]
    assert "exceed its costs in" not in page
    close = jt.appraise(base, {"Toll": option}, cost={"Toll": 14.5}, per_year=1, years=1, discount=0)
    assert "Its benefits exceed its costs in 1 of 2 scenarios." in written(close, tmp_path)


def test_a_day_and_each_of_its_periods(tmp_path):
    """A toll of 6 moves four vehicles an hour. The two sides list their periods in different orders."""
    after = jt.solve(day_of(PERIODS[::-1]), {"am": 6 * TOLL, "pm": 6 * TOLL})
    page = written(jt.compare(jt.solve(day_of()), after), tmp_path, units=UNITS)
    assert "6.00 euros in “pm” and “am”; nothing in “midday”. In the modelled day of 8 hours" in prose(page)
    assert "am 2 h 40.0 → 40.0 midday 4 h 20.0 → 20.0 pm 2 h 20.0 → 20.0" in prose(page)
    assert table(page, "periods").endswith("Net benefit euros +14.0 0 +14.0")
    assert "a net benefit of 56.0 euros" in page
    whole, morning = (map_data(page, view)["linkRows"][0] for view in (0, 1))
    assert whole[0] == "Flow (vehicles in the day)"
    np.testing.assert_allclose(np.subtract(whole[2], whole[1]), [-16, 16, 0], atol=1e-2)
    assert morning == ["Flow (vehicles an hour)", [20, 20, 10], [16, 24, 10]]


def test_with_a_choice_of_time_only_the_day_has_gains(tmp_path):
    base = jt.solve(day_of())
    page = written(jt.compare(base, jt.solve(chosen(base), {"am": 6 * TOLL})), tmp_path)
    assert page.count("belong to the whole day") == 3 and page.count("Who gains, by zone") == 1
    assert "Net benefit" not in table(page, "periods") and "Not defined" not in prose(page)


def test_users_tables_and_figures(untolled, tolled, tmp_path):
    frame = pd.DataFrame(
        {"year": [2030, 2040], "share": [0.123456, np.nan], "cost": [1.5e6, 12.5], "x": ["a", None]}
    )
    axes = Figure((2, 1)).subplots(1, 2)
    page = written(jt.compare(untolled, tolled), tmp_path, tables=frame, figures=[axes, axes[0].figure])
    assert (
        table(page, "own") == "year share cost x 2030 0.1235 1,500,000 a 2040 \N{EN DASH} 12.50 \N{EN DASH}"
    )
    assert page.count('alt="A figure"') == 1


@given(st.lists(st.floats(-1e3, 1e3, allow_subnormal=False).map(lambda value: round(value, 6)), min_size=1))
@example([0.2, 0.35, -2.5, 0.0])
def test_every_gain_is_green_and_every_loss_brown(values):
    scale = Scale.of_gains(np.array(values))
    for value, k in zip(values, scale.classify(np.array(values)), strict=True):
        assert scale.swatches[k].colour in (ZONE_RAMPS[value > 0] if value else [FAINT])


def test_warnings_are_on_the_page(untolled, tmp_path):
    with pytest.warns(jt.InputWarning):
        comparison = jt.compare(untolled, jt.solve(two_routes(demand=to_b(33, 10)), np.zeros(3)))
    assert "The fixed demand differs" in written(comparison, tmp_path)


def test_no_file_is_lost_or_half_written(untolled, tolled, tmp_path):
    comparison, path = jt.compare(untolled, tolled), tmp_path / "study.html"
    path.write_text("mine")
    for options, message in [
        ({}, "already exists"),
        ({"overwrite": True, "units": {"speed": "mph"}}, "units must be"),
        ({"overwrite": True, "names": "AB"}, "names must be two"),
        ({"overwrite": True, "figures": [3]}, "figures takes strings"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            comparison.write_html(path, **options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]
    assert written(comparison, tmp_path).startswith("<!DOCTYPE html>")


@pytest.mark.slow
def test_a_city_of_winding_streets_stays_under_ten_megabytes(untolled, tmp_path):
    """Random points and figures compress worse than real ones."""
    random, size = np.random.default_rng(0), 34_000
    geometry = random.uniform(0, 3e4, (size, 1, 2)) + random.normal(0, 30, (size, 30, 2)).cumsum(1)
    tail, head = (["A", "B", "C", *range(start, start + size - 3)] for start in (0, 1))
    network = jt.Network(tail, head, list("ABC"), geometry=geometry)

    def scattered():
        per_link = {name: random.lognormal(4, 2, size) for name in ("flow", "time", "free_time", "cost")}
        per_class = {name: random.lognormal(4, 2, (1, size)) for name in ("class_flow", "class_tolls")}
        return dataclasses.replace(untolled, network=network, **per_link, **per_class)

    assert len(written(jt.compare(scattered(), scattered()), tmp_path).encode()) < 10e6


@given(
    st.lists(st.floats(-1e7, 1e7).map(lambda value: round(value, 4)), min_size=1),
    st.sampled_from([even_steps, growing_steps]),
)
def test_every_value_lies_in_the_range_that_its_label_names(values, steps):
    scale = Scale.of(steps(np.array(values)), "Within {}", signed=True)
    for value, k in zip(values, scale.classify(np.array(values)), strict=True):
        label = scale.swatches[k].label.replace("\N{MINUS SIGN}", "-").replace(",", "")
        ends = [float(number) for number in re.findall(r"[-+]?\d[\d.e+-]*", label)]
        beyond = {"Within": -ends[0], "or more": np.inf, "or less": -np.inf}
        ends += [end for words, end in beyond.items() if words in label]
        assert min(ends) - 1e-9 <= value <= max(ends) + 1e-9


def test_figures_have_few_digits():
    shown = [figure(value, signed=True) for value in (1234567.8, -12.345, 0.0012345, 0.0, np.nan)]
    assert shown == ["+1,234,568", "\N{MINUS SIGN}12.3", "+0.00123", "0", "\N{EN DASH}"]
    assert [amount(each, "km") for each in (999, -2.5e6, 3e10)] == [
        "999 km",
        "\N{MINUS SIGN}2.50 million km",
        "30.0 billion km",
    ]
    assert [percent(*each) for each in [(25, 100), (1, 300), (1, 1e6), (1, 0)]] == [
        "+25%",
        "+0.33%",
        "+0.00010%",
        "",
    ]
