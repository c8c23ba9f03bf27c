"""The page at work in headless Chromium, with no network: on a desktop, on a phone, and on paper."""

import dataclasses
import io
import os
import re
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread

import jaxtraffic as jt
from jaxtraffic.plot.style import LINK_RAMPS, ZONE_RAMPS

from .test_days import TOLL, day_of

pytestmark = pytest.mark.slow

QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync"
MARKUP = """</script><img src=x onerror="document.title='ran'">{{ 7 }} $$x$$ &amp; Ñuñoa"""
DARKEST_BLUE, DARKEST_RED = (ramp[-1] for ramp in LINK_RAMPS)
UNITS = {"time": "minutes", "distance": "km", "money": "euros"}


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("there is no Chromium on the PATH, and CHROMIUM does not name one")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET.split())


@contextmanager
def watched(browser, **device):
    """A tab that must neither fail nor ask for anything but its own file."""
    tab, complaints = browser.new_page(offline=True, **device), []
    tab.set_default_timeout(60_000)
    tab.on("pageerror", lambda error: complaints.append(error))
    tab.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    tab.on("request", lambda request: request.url.startswith("file:") or complaints.append(request.url))
    yield tab
    tab.close()
    assert not complaints


@pytest.fixture
def tab(browser):
    with watched(browser, viewport={"width": 1100, "height": 900}) as tab:
        yield tab


@pytest.fixture
def phone(browser):
    with watched(browser, viewport={"width": 360, "height": 740}, is_mobile=True, has_touch=True) as tab:
        yield tab


@pytest.fixture(scope="module")
def town():
    """Two-way streets, three of which are tolled in one direction."""
    problem = jt.datasets.city(size=4).replace(value_of_time=0.2)
    tolls = np.zeros(problem.network.num_links)
    before = jt.solve(problem, tolls)
    tolls[problem.network.link_index([(2, 3), (6, 10), (15, 14)])] = 0.5
    return jt.compare(before, jt.solve(problem, tolls))


def show(tab, source, folder, **options):
    source.write_html(folder / "study.html", **options)
    tab.goto((folder / "study.html").as_uri())
    settle(tab)
    tab.evaluate("byId('map').scrollIntoView({ block: 'center' })")


def settle(frame):
    frame.evaluate("ready.then((map) => { window.explorer = map; })")
    frame.wait_for_function("() => explorer.camera.isAtRest")


def pixels_of(picture, colour):
    image = imread(io.BytesIO(picture))[..., :3]
    return np.argwhere(np.abs(image - np.array(to_rgb(colour))).max(axis=2) < 0.01)[:, ::-1]


def painted(tab, colour, place="#map"):
    """The middles of the tab's pixels at which a map has this colour."""
    settle(tab)
    tab.locator(place).scroll_into_view_if_needed()
    box = {name: round(value) for name, value in tab.locator(place).bounding_box().items()}
    return pixels_of(tab.screenshot(clip=box), colour) + np.array([box["x"], box["y"]]) + 0.5


def words(locator):
    return " ".join(locator.inner_text().replace("\N{MINUS SIGN}", "-").split())


def tip_at(tab, pixel):
    tab.mouse.move(*pixel)
    return words(tab.locator("#tip"))


def press(tab, name):
    tab.get_by_role("button", name=name, exact=True).click()


def touch(tab, *moments):
    """Fingers go down at the first moment's places, move through the others, and lift."""
    session = tab.context.new_cdp_session(tab)
    kinds = ["touchStart", *["touchMove"] * (len(moments) - 1), "touchEnd"]
    for kind, fingers in zip(kinds, [*moments, []], strict=True):
        points = [{"x": x, "y": y, "id": k} for k, (x, y) in enumerate(np.reshape(fingers, (-1, 2)).tolist())]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


def camera(tab):
    settle(tab)
    return tab.evaluate("explorer.camera.view")


def test_layers_and_the_figures_under_the_pointer(tab, untolled, tolled, tmp_path):
    show(tab, jt.compare(untolled, tolled), tmp_path, names=("Today", "Tolled"))
    assert len(painted(tab, DARKEST_RED, "svg >> nth=0")) > 500  # The first map shows the charge.
    relieved, loaded = painted(tab, DARKEST_BLUE), painted(tab, DARKEST_RED)
    # Both run east, where the right is below, and the second lies outside the first.
    assert loaded[:, 1].mean() > relieved[:, 1].mean()
    assert tip_at(tab, relieved.mean(axis=0)).startswith(
        "Link a from A to B Today Tolled Change "
        "Flow (vehicles) 20.0 16.0 -4.0 Time (time units) 30.0 26.0 -4.0"
    )
    assert tip_at(tab, loaded.mean(axis=0)).startswith("Link b")
    press(tab, "Tolls")
    assert len(painted(tab, DARKEST_RED)) > 1000
    press(tab, "Today")
    assert len(painted(tab, DARKEST_RED)) == 0
    press(tab, "Who gains")
    losers = painted(tab, ZONE_RAMPS[0][-1])
    assert "Zone C Today Tolled Change Trips 10.0 10.0 0 Gain per trip (money units) -2.00" in tip_at(
        tab, losers[0]
    )


def test_the_edge_of_a_wide_road_belongs_to_it(tab, town, tmp_path):
    show(tab, town, tmp_path)
    press(tab, "Tolls")
    pixels = painted(tab, DARKEST_RED).tolist()
    tolls = tab.evaluate(
        """(pixels) => pixels.map(([clientX, clientY]) => {
            const [right, up] = explorer.camera.offset({ clientX, clientY });
            return explorer.view.linkRows[3][2][explorer.drawing.at(right, -up, REACH.mouse).link];
        })""",
        pixels,
    )
    assert len(tolls) > 3000 and set(tolls) == {0.5}
    for pixel in pixels[::400]:
        assert tip_at(tab, pixel).endswith("0 0.500 +0.500")


def test_the_map_pans_and_zooms(tab, untolled, tolled, tmp_path):
    show(tab, jt.compare(untolled, tolled), tmp_path)
    start = painted(tab, DARKEST_BLUE)
    middle = start.mean(axis=0)
    tab.mouse.move(*middle)
    tab.wait_for_timeout(500)  # Until then the wheel would go on scrolling the page.
    tab.mouse.wheel(0, 231)
    tab.wait_for_function("() => explorer.camera.view.pixel > explorer.camera.whole.pixel")
    tab.mouse.down()
    tab.mouse.move(*(middle + np.array([60, -40])), steps=3)
    tab.mouse.up()
    tab.mouse.move(0, 0)
    moved = painted(tab, DARKEST_BLUE)
    assert np.ptp(moved[:, 0]) / np.ptp(start[:, 0]) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(moved.mean(axis=0) - middle, [60, -40], atol=5)
    assert tip_at(tab, moved.mean(axis=0)).startswith("Link a")
    press(tab, "All")
    np.testing.assert_allclose(painted(tab, DARKEST_BLUE).mean(axis=0), middle, atol=1)
    tab.set_viewport_size({"width": 800, "height": 1100})
    tab.wait_for_function("() => explorer.camera.view.pixel === explorer.camera.whole.pixel")
    assert tip_at(tab, painted(tab, DARKEST_BLUE).mean(axis=0)).startswith("Link a")


def test_the_keyboard_alone_finds_a_zone_and_moves_the_map(tab, town, tmp_path):
    show(tab, town, tmp_path, units=UNITS)
    for _ in range(20):
        tab.keyboard.press("Tab")
        if tab.evaluate("document.activeElement.id") == "find":
            break
    tab.keyboard.type("zone 1")
    tab.keyboard.press("Enter")
    assert words(tab.locator("#tip")).startswith("Zone 1 Before After")
    start = camera(tab)
    tab.keyboard.press("ArrowRight")
    assert tab.locator("#tip").is_hidden()
    tab.keyboard.press("+")
    assert camera(tab) == pytest.approx(
        start | {"x": start["x"] + 80 * start["pixel"], "pixel": start["pixel"] / 2}
    )
    tab.keyboard.press("Home")
    settle(tab)
    assert sorted(map(int, tab.locator("#roads text").all_text_contents())) == list(range(1, 17))
    tab.locator("#find").fill("6 to 10")
    tab.keyboard.press("Enter")
    card = words(tab.locator("#tip"))
    assert "from 6 to 10" in card and card.endswith("Toll (euros) 0 0.500 +0.500")
    tab.keyboard.press("Escape")
    assert tab.locator("#tip").is_hidden()
    tab.keyboard.press("Enter")
    assert re.search("from (6 to 10|10 to 6)", words(tab.locator("#tip")))


def test_a_phone(phone, town, tmp_path):
    show(phone, town, tmp_path, units=UNITS)
    tip = phone.locator("#tip")
    assert phone.evaluate("document.documentElement.scrollWidth") == 360
    assert "two fingers" in words(phone.locator("aside")) and "arrow keys" not in words(
        phone.locator("aside")
    )
    phone.get_by_role("button", name="Tolls").tap()
    pixels, start = painted(phone, DARKEST_RED), camera(phone)
    road = pixels[len(pixels) // 2]
    for wobble in (1, 6):
        touch(phone, road, road + wobble)
        assert tip.is_visible() and words(tip).endswith("+0.500") and camera(phone) == start
        box = tip.bounding_box()
        assert box["x"] >= 0 and box["x"] + box["width"] <= 360
        phone.get_by_role("button", name="All", exact=True).tap()
        assert tip.is_hidden()

    scrolled = phone.evaluate("scrollY")
    fingers = road + np.array([[0, -20], [30, 20]])
    touch(phone, *(fingers + np.array([[0, -5], [5, 5]]) * k for k in range(7)))
    assert camera(phone)["pixel"] < start["pixel"] / 2 and phone.evaluate("scrollY") == scrolled
    zoomed = camera(phone)
    touch(phone, *(road + np.array([1, -20]) * k for k in range(8)))
    phone.wait_for_function(f"() => scrollY > {scrolled + 80}")
    assert camera(phone) == zoomed

    name = phone.locator(".classes tbody th")
    left = name.bounding_box()["x"]
    assert (
        phone.locator(".scroller:has(.classes)").evaluate("(box) => (box.scrollLeft = 999, box.scrollLeft)")
        > 20
    )
    assert name.bounding_box()["x"] == pytest.approx(left, abs=1)


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_all_of_it_fits_on_paper(tab, town, tmp_path, paper):
    if not shutil.which("pdftotext"):
        pytest.skip("there is no Poppler on the PATH to read the PDF")
    options = {"Cordon": town.after, "Twin": town.after}
    case = jt.appraise(town.before, options, cost={"Cordon": 2e6})
    wide = pd.DataFrame(1e10 + np.arange(48).reshape(2, 24), columns=[f"Column {k}" for k in range(24)])
    show(tab, case, tmp_path, units=UNITS, tables=wide)
    margins = dict.fromkeys(["top", "right", "bottom", "left"], "0.4in")  # Those of Chromium's own dialogue.
    tab.pdf(path=tmp_path / "study.pdf", format=paper, margin=margins)

    def poppler(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout

    boxes = poppler("pdftotext", "-bbox", "study.pdf", "-").decode()
    found = re.findall(r'xMin="(.*?)" yMin="(.*?)" xMax="(.*?)" yMax="(.*?)">(.*?)<', boxes)
    left, top, right, bottom = np.array([word[:4] for word in found], float).T
    width = float(re.search(r'<page width="(.*?)"', boxes)[1])
    assert left.min() > 28 and right.max() < width - 28
    assert (bottom - top).min() > 6.5 and np.median(bottom - top) > 9  # In points.
    printed = [word[-1] for word in found]
    cells = [word for cell in tab.locator("td").all_text_contents() for word in cell.split()]
    assert tab.locator(".zones td").count() == 2 * 16 * 4
    assert all(printed.count(word) >= cells.count(word) for word in set(cells))
    assert printed.count("starts") == 2  # Each option has its map of zones.
    first_page = poppler("pdftoppm", "-png", "-r", "72", "-singlefile", "study.pdf")
    assert len(pixels_of(first_page, DARKEST_RED)) > 500
    assert tab.locator("details[open]").count() == 0


def test_the_switch_between_options(tab, untolled, tolled, tmp_path):
    show(tab, jt.appraise(untolled, {"Toll": tolled, "Wait": untolled}), tmp_path)
    assert len(painted(tab, DARKEST_BLUE)) > 1000
    assert "+16.0" in words(tab.locator(".card.welfare:visible"))
    press(tab, "Wait")
    assert len(painted(tab, DARKEST_BLUE)) == 0
    assert "No change" in words(tab.locator(".card.welfare:visible"))
    assert words(tab.locator("summary:visible")).endswith(": Wait")


def test_the_switch_between_the_day_and_its_periods(tab, tmp_path):
    before, after = jt.solve(day_of()), jt.solve(day_of(), {"am": 6 * TOLL})
    show(tab, jt.appraise(before, {"Wait": before, "Peak toll": after}), tmp_path)
    press(tab, "Peak toll")
    for period, benefit, flow in (("Whole day", "+28.0", "-8"), ("am", "+14.0", "-4.0")):
        press(tab, period)
        assert benefit in words(tab.locator(".card.welfare:visible"))
        assert re.search(
            rf"Flow \(.*?\) \S+ \S+ {flow}", tip_at(tab, painted(tab, DARKEST_BLUE).mean(axis=0))
        )
    columns = [each.bounding_box() for each in tab.locator(".pair .now:visible").all()]
    shapes = np.array([[each["width"], each["height"]] for each in columns])
    np.testing.assert_allclose(shapes / shapes[0], [[1, 1], [2, 0.5], [1, 0.5]], atol=0.02)
    press(tab, "midday")
    assert len(painted(tab, DARKEST_BLUE)) == 0


def test_users_names_stay_text(tab, untolled, tolled, tmp_path):
    network = untolled.network.replace(
        link_ids=[2**62 + 1, 2, 3],
        zones=["A", "B", MARKUP],
        zone_nodes={MARKUP: ["C"]},
        attributes={"name": [MARKUP, None, None]},
    )
    before, after = (
        dataclasses.replace(each, network=network, class_names=(MARKUP,)) for each in (untolled, tolled)
    )
    table = pd.DataFrame({MARKUP: [MARKUP]}, pd.Index([MARKUP], name=MARKUP))
    own = {"text": [MARKUP], "tables": {MARKUP: table}, "figures": {MARKUP: Figure((1, 1)).subplots()}}
    case = jt.appraise(before, {MARKUP: after, "Other": before}, cost={MARKUP: 1})
    show(tab, case, tmp_path, title=MARKUP, base=MARKUP, units=dict.fromkeys(UNITS, MARKUP), **own)
    assert tip_at(tab, painted(tab, DARKEST_BLUE).mean(axis=0)).startswith(f"{MARKUP} Link {2**62 + 1},")
    press(tab, "Who gains")
    places = (
        "h1 p.own .description .worth .verdict #states #options #roads .legend .classes .zones .bars .runs"
    )
    for place in places.split():
        assert MARKUP in tab.locator(place).first.text_content()
    assert tab.locator("table.own").text_content().count(MARKUP) == 4
    assert tab.title() == tab.locator("img").first.get_attribute("alt") == MARKUP
    assert tab.locator("img").evaluate_all("(all) => all.map((each) => each.naturalWidth > 0)") == [True] * 2


def test_the_view_in_a_notebook(tab, untolled, tolled, tmp_path):
    (tmp_path / "cell.html").write_text(jt.compare(untolled, tolled)._repr_html_(), encoding="utf-8-sig")
    tab.goto((tmp_path / "cell.html").as_uri())
    frame = tab.frames[1]
    settle(frame)
    assert "+2 or more" in frame.locator("#legend").inner_text()
