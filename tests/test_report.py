import json
import re

import numpy as np
import pytest

import jaxepi as je

from . import browser, cases
from .cases import approx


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
def test_the_page_fits_works_offline_and_can_be_read_by_hovering(saved, width):
    result = je.load_result(saved)
    with browser.opened(saved / "report.html", width) as page:
        assert re.match(
            r"What to do\n\nFor .*\n\nThis week, until day 6, on average: give 150 doses a day",
            page.inner_text("main"),
        )
        assert "There is no interval" in page.inner_text(".answer")
        assert page.locator("img").count() == 0
        browser.check_layout(page)

        given = cases.STEP * result["allocation"].sum("resource").to_pandas()
        pace = given.sum(axis=1).groupby(given.index // 7).mean() / cases.STEP
        rows = browser.rows(page, "#calendar")
        starts = [int(row[0].removeprefix("day ")) // 7 for row in rows]
        for (_, cell), weeks in zip(rows, np.split(pace.values, starts[1:]), strict=True):
            shown = [*map(float, cell.replace(",", "").replace("none", "0").split(" to "))]
            assert [shown[0], shown[-1]] == approx([weeks.min(), weeks.max()], rel=5e-3, abs=0.5)
        *_, (_, covered, half_by) = waits = browser.rows(page, "#who-waits")
        assert len(waits) <= 16
        if len(given.columns) < 100:  # Those are told in bands of contacts.
            last, size = given.iloc[:, -1], result["group_size"].values[-1]
            assert float(covered) == approx(100 * last.sum() / size, rel=5e-3)
            assert half_by == f"day {int((last.cumsum() >= last.sum() / 2).idxmax())}"

        day, shown = re.match(
            r"Day ([\d.]+)\nThis plan: ([\d,.]+)", hovered(page, "#the-epidemic svg")
        ).groups()
        share = result["infected_fraction"].sel(state_time=float(day), strategy="plan")
        assert float(shown.replace(",", "")) == approx(share * result["group_size"].sum(), rel=1e-3)
        assert "a day per 100" in hovered(page, "#allocation svg")
        assert 1 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf())) <= 4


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
