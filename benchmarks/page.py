"""The report page on a city of 35,000 links: its size, and the work of writing, opening and moving it.

Run `python benchmarks/page.py`. It needs Playwright and psutil, and Chromium on the PATH. Times are CPU
seconds: Python's for writing, and for the rest those of all the browser's processes, without a GPU.
"""

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
from common import print_header, print_row
from playwright.sync_api import Page, sync_playwright

import jaxtraffic as jt

QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync"
NEXT_FRAME = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
AT_REST = "() => explorer.camera.isAtRest"


def cordon_study() -> jt.Comparison:
    problem = jt.datasets.city(size=95)
    network = problem.network
    inside = np.abs(network.coordinates - network.coordinates.mean(axis=0)).max(axis=1) < 8
    cordon = inside[network.head_index] & ~inside[network.tail_index]
    before = jt.solve(problem, 0.0 * cordon, gap=1e-2)
    return jt.compare(before, jt.solve(problem, 5.0 * cordon, gap=1e-2, start=before))


def browser_seconds(tab: Page, action: Callable[[int], object], repeats: int) -> float:
    def spent() -> float:
        children = psutil.Process().children(recursive=True)
        return sum(sum(child.cpu_times()[:2]) for child in children if "chrom" in child.name())

    start = spent()
    for repeat in range(repeats):
        action(repeat)
        tab.evaluate(NEXT_FRAME)
    return (spent() - start) / repeats


def measure(tab: Page, path: Path) -> list[float]:
    def load(_: int) -> None:
        tab.goto(path.as_uri())
        tab.evaluate("ready.then((map) => { window.explorer = map; })")
        tab.wait_for_function(AT_REST)
        tab.evaluate("byId('map').scrollIntoView({ block: 'center' })")

    def move(step: int) -> None:
        tab.mouse.move(500 + 2 * step, 450)

    opening = browser_seconds(tab, load, 1)
    drawing = browser_seconds(tab, lambda _: tab.evaluate("explorer.camera.rest()"), 5)
    pointing = browser_seconds(tab, move, 30)
    tab.mouse.down()
    return [opening, drawing, pointing, browser_seconds(tab, move, 30)]


if __name__ == "__main__":
    comparison = cordon_study()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path, start = Path(folder, "study.html"), time.process_time()
        comparison.write_html(path)
        writing = time.process_time() - start
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET.split())
        seconds = measure(browser.new_page(offline=True, viewport={"width": 1240, "height": 900}), path)
        print_header("Links", "MB", "Write", "Open", "Redraw", "Move the pointer", "A step of a drag")
        print_row(comparison.after.network.num_links, path.stat().st_size / 1e6, writing, *seconds)
