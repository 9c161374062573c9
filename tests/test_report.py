import json
import os
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import jaxepi as je

from . import cases
from .cases import approx

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    path = (
        os.environ.get("JAXEPI_CHROMIUM")
        or shutil.which("chromium")
        or shutil.which("chromium-browser")
    )
    if not path:
        pytest.skip("put chromium on the PATH, or set JAXEPI_CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture(scope="module", params=[1, 16, 100])
def saved(request, tmp_path_factory):
    groups = request.param
    population = je.Population.from_degrees({k: 1e5 / k**2 for k in range(2, groups + 2)})
    if groups == 16:
        labels = [f"<img src=x onerror=alert({n})> a long name" for n in range(groups)]
        population = je.Population(population.contacts, population.sizes, labels)
    model = je.VaccinationModel(population, r0=2.5, infectious_days=4)
    solution = je.solve(
        cases.problem(model, cases.supply("vaccination", per_day=150)), je.MostContactsFirst()
    )
    je.save_result(solution, folder := tmp_path_factory.mktemp("report"))
    return folder


def hovered(page, selector):
    page.locator(selector).first.hover()
    return page.text_content("#reading")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_fits_works_offline_and_can_be_read_by_hovering(browser, saved, width):
    page, trouble, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((saved / "report.html").as_uri())
    assert page.inner_text("main").startswith("Who comes first\n\nGive doses")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("img").count() == 0
    clipped = """[...document.querySelectorAll("svg text")].filter((text) => {
        const inner = text.getBoundingClientRect();
        const outer = text.closest("svg").getBoundingClientRect();
        return inner.left < outer.left - 1 || inner.right > outer.right + 1 || inner.height < 9;
    }).map((text) => text.textContent)"""
    assert page.evaluate(clipped) == []

    day, shown = re.match(
        r"Day ([\d.]+)\nThis plan: ([\d,.]+)", hovered(page, "#the-epidemic svg")
    ).groups()
    result = je.load_result(saved)
    share = result["infected_fraction"].sel(state_time=float(day), strategy="plan")
    assert float(shown.replace(",", "")) == approx(share * result["group_size"].sum(), rel=1e-3)
    assert "a day per 100" in hovered(page, "#allocation svg")
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf())) <= 4
    assert not trouble
    assert all(url.startswith(("file:", "data:")) for url in requests)


def test_the_answer_names_who_comes_first_until_when_and_what_it_averts(tmp_path):
    plan = je.solve(
        cases.problem("vaccination", cases.supply("vaccination", max_rate=1)),
        je.Priority(["old", "young"]),
    )
    je.save_result(plan, tmp_path)
    text, summary = (
        (tmp_path / "report.html").read_text("utf-8"),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    last_day = np.flatnonzero(plan.allocation[::2, 0, 2] > 40)[-1]
    found = re.search(r"Give doses first to the group old, from day 0 until day (\d+)", text)
    assert abs(int(found[1]) - last_day) <= 1
    averted = summary["baselines"]["none"]["infections"] - summary["infections"]
    assert f"{averted:,.0f} fewer than with no intervention" in text
    assert "more than with most contacts first" in text
    assert "Give doses first" in plan._repr_html_()


def test_a_plan_that_gives_nothing_still_gets_its_page(tmp_path):
    je.save_result(
        je.solve(cases.problem(cases.model("testing", beta=0), cases.supply("testing", per_day=0))),
        tmp_path,
    )
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "The plan gives no tests." in text
    assert not re.search(r"\b(nan|inf|NaN|Infinity)\b", re.sub(r"base64,[^\"]*", "", text))
