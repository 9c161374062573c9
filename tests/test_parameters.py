"""Names and dates that stand for numbers in a scenario, and the drawing of its model."""

import datetime
import json
import xml.etree.ElementTree as ET

import jax
import numpy as np
import pytest

import jaxepi as je

from . import cases
from .cases import approx

SCENARIO = """
parameters = { stay = 4, severity = 0.5, doses = 80, steps = 2 }
population = { contacts = "contacts.csv", groups = "risk.csv" }
disease = { r0 = 2.5, initial_infected = 20 }
vaccination.per_day = { 0 = 0, 2031-01-11 = "doses" }
vaccination.start_day = { old = 2031-01-06, default = 9 }
measures.closure.start_day = "2031-01-21"
constraints = [{ doses = "vaccination", at_least = 0.01, by_day = 2031-02-01 }]
time = { start_date = 2031-01-01, days = 2031-03-02, step = 0.5 }

[model]
compartments = ["S", "I", "H", "R"]
infectious = "I"

[[model.transitions]]
kind = "infection"
from = "S"
to = "I"

[[model.transitions]]
kind = "progression"
from = "I"
days = "stay"
stages = "steps"
to.R = "rest"
to.H = { days = [2031-01-11, 30], values = [["severity", "risk"], "risk"] }

[[model.transitions]]
kind = "progression"
from = "H"
to = "R"
days = { days = [0, 60], values = ["stay", 8] }

[[model.transitions]]
kind = "intervention"
resource = "vaccination"
eligible = "S"
moves.S = "R"
"""


@pytest.fixture
def path(town, write):
    write("group,size,risk\nyoung,2000,0.1\nadult,5000,0.2\nold,3000,0.4\n", "risk.csv")
    return write(SCENARIO, "named.toml")


def test_names_and_dates_are_their_numbers(path):
    scenario = je.load_scenario(path, {"parameters.stay": 5})
    problem = scenario.problem
    _, illness, care, _ = problem.model.transitions
    assert (illness.rate, illness.stages, care.rate(30.0)) == (0.2, 2, approx(1 / 6.5))
    shares = dict(zip(illness.arrows, illness.shares, strict=True))
    assert shares["I", "R"](20.0) == approx(1 - 0.75 * np.array([0.1, 0.2, 0.4]))
    (supply,) = problem.supplies
    assert (supply.per_day[9:11].tolist(), supply.start_day.tolist()) == ([0, 80], [9, 9, 5])
    days = problem.measures["closure"].start_day, problem.constraints[0].by_day, problem.steps
    assert days == (20, 31, 120)
    assert scenario.settings["model"]["transitions"][1]["days"] == "stay"


def test_a_draw_of_a_parameter_goes_wherever_it_stands(path):
    ranges = {"parameters.stay": {"uniform": [3, 6]}, "parameters.severity": {"uniform": [0, 1]}}
    changes = {"uncertainty.ranges": ranges, "uncertainty.count": 2}
    drawn = je.load_scenario(path, changes).problem
    assert drawn.uncertainty.keys == tuple(ranges)
    parts = drawn.uncertainty.draws.parts["model"]
    for at, values in enumerate(np.asarray(drawn.uncertainty.draws.values).tolist()):
        alone = je.load_scenario(path, dict(zip(ranges, values, strict=True))).problem.model
        pairs = jax.tree.map(
            lambda some, own: None if some is None else np.allclose(some[at], own),  # noqa: B023
            parts,
            alone,
            is_leaf=lambda part: part is None,
        )
        assert len(jax.tree.leaves(pairs)) >= 4 and all(jax.tree.leaves(pairs))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.sty": 3}, "stands nowhere in the scenario: unknown parameter 'sty'"),
        ({"parameters.stay": "5%"}, "stay must be a plain number"),
        ({"parameters.rest": 1}, "'rest' cannot be a name"),
        ({"parameters.risk": 1, "disease.r0": "risk"}, "a column of the group table is 'risk' too"),
        ({"parameters.stay": 0}, "days must be above 0"),
        ({"parameters.steps": 1.5}, "expected a whole number"),
        ({"time.start_date": datetime.date(2031, 1, 8)}, "2031-01-06 needs a time.start_date"),
        ({"measures.closure.start_day": "2031-02-30"}, "there is no date 2031-02-30"),
        ({"uncertainty.ranges": {"parameters.steps": {"normal": [2, 1]}}}, "stages cannot vary"),
        ({"measures.closure.transitions": "vaccination"}, "unknown transition 'vaccination'"),
    ],
)
def test_what_cannot_stand_for_a_number_is_refused(path, changes, message):
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(path, changes)


def test_a_parameter_that_stands_nowhere_gets_a_warning(path, write):
    with pytest.warns(je.InputWarning, match="'spare' stands nowhere"):
        scenario = je.load_scenario(
            write(SCENARIO.replace("{ stay", "{ spare = 1, stay"), "a.toml")
        )
    with pytest.raises(je.InputError, match="cannot be swept"):
        je.sweep(scenario, {"parameters.spare": [1, 2]})


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_over_a_parameter_of_the_contacts_gives_each_point_its_own(town):
    changes = {"parameters.mixing": 1, "population.contacts.weight": "mixing", "disease.beta": 0.04}
    scenario = je.load_scenario(town, changes)
    found = je.sweep(scenario, {"parameters.mixing": [1, 1.5]}, plan=je.Uniform(), optimise=False)
    alone = [cases.problem(cases.model("vaccination", beta=beta)) for beta in (0.04, 0.06)]
    assert found["loss"].values == approx([je.simulate(each, je.Uniform()).loss for each in alone])


def test_check_draws_every_compartment_and_flow(cli, tmp_path):
    ran = cli("check", cases.ROOT / "examples/diseases/cholera.toml", "--out", tmp_path, "--json")
    model = json.loads(ran.out)["model"]
    assert {"kind": "shedding", "from": "I", "to": "water"}.items() <= model["flows"][4].items()
    drawn = ET.parse(tmp_path / "model.svg")
    assert set(model["compartments"]) <= {each.text for each in drawn.findall(".//{*}text")}
    curves = [each for each in drawn.findall(".//{*}path") if "Q" in each.get("d")]
    assert len(curves) == 7 + 4  # The flows, and the key.


def test_a_severity_a_recovery_and_an_efficacy_that_change(town):
    def ramp(first, last):
        return {"days": [0, 60], "values": [first, last]}

    changes = {
        "disease.beta": 0,
        "disease.imported": 2,
        "disease.infectious_days": ramp(20, 40),
        "vaccination.efficacy": ramp(0.9, 0.3),
        "objective.name": "deaths",
        "objective.flows.infection": ramp(0.03, 0.01),
        "outcomes.deaths": {"flow": "infection", "weight": ramp(0.03, 0.01)},
    }
    run = je.simulate(je.load_scenario(town, changes).problem, 10.0)
    assert (run.outcomes["deaths"].total, 10_000 * run.loss) == approx([120 * 0.02] * 2)
    assert run["vaccinated"][-1] == approx([600 * 0.6] * 3)
    # With a wait of 20 + t / 3, the integrating factor is its cube.
    assert run["infectious"][-1].sum() == approx(20 / 8 + 1.5 * (40 - 20 / 8), rel=1e-4)
