"""Pages in Chromium."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]
HEIGHT = 800
CLIPPED = """[...document.querySelectorAll("svg text")].filter((text) => {
    const inner = text.getBoundingClientRect();
    const outer = text.closest("svg").getBoundingClientRect();
    return inner.left < outer.left - 1 || inner.right > outer.right + 1 || inner.height < 9;
}).map((text) => text.textContent)"""
DASHES = """[...document.querySelectorAll("svg")].map((chart) =>
    [...chart.querySelectorAll("path[stroke-dasharray][d$=h26]")]
        .map((key) => key.getAttribute("stroke-dasharray")))"""
NUMBERS_CUT = """[...document.querySelectorAll("section:not(#assumptions) td")].flatMap((cell) =>
    [...cell.childNodes].filter((node) => node.nodeType === Node.TEXT_NODE).flatMap((node) =>
        [...node.data.matchAll(/[0-9][0-9,.]*/g)].filter((number) => {
            const range = new Range();
            range.setStart(node, number.index);
            range.setEnd(node, number.index + number[0].length);
            return range.getClientRects().length > 1;
        }).map((number) => number[0])))"""
A4_WITHIN_MARGINS = {"width": 703, "height": 1032}


@contextmanager
def opened(file, width):
    """The page, which must raise no error and ask for nothing from a network."""
    names = os.environ.get("JAXEPI_CHROMIUM", "chromium"), "chromium-browser"
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("put chromium on the PATH, or set JAXEPI_CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        page = browser.new_page(viewport={"width": width, "height": HEIGHT})
        trouble, requests = [], []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        yield page
        assert not trouble
        assert all(url.startswith(("file:", "data:")) for url in requests)


def check_tables(page):
    """On the screen and on paper, the page is wide enough and no number is cut in two."""
    screen = page.viewport_size
    for media, size in (("print", A4_WITHIN_MARGINS), ("screen", screen)):
        page.emulate_media(media=media)
        page.set_viewport_size(size)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        assert page.evaluate(NUMBERS_CUT) == []
    page.emulate_media(media="null")


def check_layout(page):
    """The answer fits the first screen, nothing is cut off, and no line needs its colour."""
    box = page.locator(".answer").bounding_box()
    assert box["y"] + box["height"] <= HEIGHT
    assert page.evaluate(CLIPPED) == []
    check_tables(page)
    dashes = page.evaluate(DASHES)
    assert any(dashes) and all(len(set(each)) == len(each) for each in dashes)


def rows(page, selector):
    """The first line of each cell of a table."""
    script = "rows => rows.map((row) => [...row.cells].map((cell) => cell.innerText))"
    found = page.locator(f"{selector} > .table tbody tr").evaluate_all(script)
    return [[cell.split("\n")[0] for cell in row] for row in found]
