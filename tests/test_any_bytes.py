"""Whatever a file holds, a reader gives a result or the package's own error.

Set JAXEPI_FUZZ to a number of cases for each reader to search for longer.
"""

import itertools
import os
import random
from collections import Counter

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.scenario import schema
from jaxepi.scenario.counts.build_fit import fit_inputs
from jaxepi.scenario.load import load_certain

from . import cases, winter
from .test_declared_models import DECLARED
from .test_network_files import FORMS, lines

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning", "error::RuntimeWarning")

CASES = int(os.environ.get("JAXEPI_FUZZ", 300))
PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"#%'*+,-.0159:;<=>[]{}\\|e\xa0\xff"),
    *(
        word.encode()
        for word in (
            "NA",
            "inf",
            "1e999",
            "1e300",
            "9" * 30,
            "²",
            "٣",
            "\u2028",
            "true",
            "[]",
            "{}",
            '""',
        )
    ),
]
TABLES = {
    "matrix": [
        "group,young,adult,old\nyoung,9,5,0.6\nadult,2,5,1.2\nold,0.4,2,2\n",
        "9 5 1\n2 5 1\n1 2 2",
    ],
    "groups": [
        "group;size;risk\nyoung;2.000;0,5%\nadult;5000;1\nold;3000;2\n",
        "0-4,1\n5-9,2\n10+,3",
    ],
    "nodes": ["id,role\n1,a\n2,b\n9,c\n"],
    "deliveries": [
        "date,doses\n2021-01-16,40\n13/01/2021,-1\n5 Jan 2021,3\n",
        "day;total\n0;1\n3;2\n",
    ],
    "plan": ["day,resource,group,amount\n0,vaccination,old,1.5\n3,vaccination,young,2\n"],
    "scenario": [cases.TOWN, cases.TOWN.replace("infectious_days = 4", "") + DECLARED],
}
# The filters refuse nearly all of the forms, for lacking times or weights. So these come often.
FILTERABLE = ["t,i,j,weight\n" + lines("{t},{a},{b},2")] * 20
SAMPLES = {
    "network": [*FORMS.values()],
    "filtered network": [*FORMS.values(), *FILTERABLE],
    **TABLES,
}


def mutated(sample, chance):
    data = bytearray(sample if isinstance(sample, bytes) else sample.encode())
    if len(data) > 200 and chance.random() < 0.5:
        del data[chance.randrange(200) :]
    for _ in range(chance.choice([1, 1, 2, 4, 12])):
        at = chance.randrange(min(len(data), chance.choice([40, 10**6])) + 1)
        source = chance.randrange(len(data) + 1)
        choices = (
            b"",
            chance.choice(PIECES),
            chance.choice(PIECES),
            data[source : source + 20],
            chance.randbytes(2),
        )
        data[at : at + chance.choice([0, 0, 1, 3, 15])] = chance.choice(choices)
    return bytes(data)


class Outcomes:
    """Counts results and refusals by kind, since a reader that refuses everything has no fault."""

    def __init__(self):
        self.taken = Counter()
        self.refused = Counter()
        self.faults = {}

    def attempt(self, kind, case, read, *arguments):
        try:
            assert np.isfinite(read(*arguments)).all()
        except je.InputError:
            self.refused[kind] += 1
        except Exception as error:
            self.faults.setdefault(repr(error)[:80], case)
        else:
            self.taken[kind] += 1

    def check(self, kinds):
        assert not self.faults, "\n".join(f"{why}: {case!r}" for why, case in self.faults.items())
        assert set(self.taken) == set(self.refused) == set(kinds)
        assert self.taken.total() > 0.01 * (self.taken + self.refused).total()


@pytest.fixture
def readers(town, write):
    scenario, contacts = je.load_scenario(town), write("1 2\n2 3\n", "pairs.txt")

    def network(path):
        return je.read_network(path).degrees

    def filtered(path):
        return je.read_network(path, min_weight=0.1, min_duration=1).degrees

    return {
        "network": network,
        "filtered network": filtered,
        "matrix": lambda path: (
            scenario.replace({"population.contacts": str(path)}).problem.model.beta
        ),
        "groups": lambda path: (
            scenario.replace({"population.groups": str(path)}).problem.model.beta
        ),
        "nodes": lambda path: je.read_network(contacts, nodes=path).degrees,
        "deliveries": lambda path: je.read_deliveries(path).amounts,
        "plan": lambda path: je.read_plan(path, scenario.problem),
        "scenario": lambda path: je.load_scenario(path).problem.model.beta,
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLES)
def test_any_bytes_give_a_result_or_our_own_error(readers, write, kind):
    chance = random.Random(kind)
    outcomes = Outcomes()
    for _ in range(CASES * (4 if "network" in kind else 1)):
        content = mutated(chance.choice(SAMPLES[kind]), chance)
        outcomes.attempt(kind, content[:300], readers[kind], write(content, "input"))
    outcomes.check([kind])


@pytest.mark.parametrize("content", [b'e 101 102="1" 104\n"3" '])
def test_what_a_long_search_found(readers, write, content):
    with pytest.raises(je.InputError):
        readers["network"](write(content))


VALUES = [
    *(0, 1, 2, 0.5, -1, 1e-300, 1e299, True, "", "x", "old", "size", "rest", "150%", "groups.csv"),
    *(
        [],
        [0],
        [1, 2, 3],
        [[1]],
        [[]],
        ["size"],
        ["old", "old"],
        {},
        {"old": 1},
        {"0": 1},
        {"S": {}},
    ),
    *({"days": [1, 0], "values": [1, [1, 2]]}, {"days": [0, 1], "values": [[1, 2, 3], "size"]}),
]
SECTIONS = {
    "population": schema.PopulationSection,
    "disease": schema.DiseaseSection,
    "testing": schema.TestingSection,
    "vaccination": schema.VaccinationSection,
    "model": schema.ModelSection,
    "model.transitions.2": schema.TransitionSection,
    "model.transitions.3": schema.TransitionSection,
    "objective": schema.ObjectiveSection,
    "time": schema.TimeSection,
    "solver": schema.SolverSection,
}


def check_no_nan(tree):
    """A limit may be infinite, but no number may be missing."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    assert floats
    assert not any(np.isnan(leaf).any() for leaf in floats)


@pytest.mark.slow
@pytest.mark.thorough
def test_any_value_of_any_key_gives_a_scenario_or_our_own_error(town, write):
    write("0 1 2\n5 2 3\n9 3 4\n9 4 2\n", "timed.txt")
    rest = "[disease]" + cases.TOWN.split("[disease]")[1] + "[testing]\nper_day = 1\n"
    heads = 'generator = "stochastic-block"\npeople = 30', 'network = "timed.txt"\ncolumns = [2, 3]'
    texts = [
        *TABLES["scenario"],
        *(f"[population]\n{head}\n{rest}".replace("= 20", "= 1") for head in heads),
    ]
    bases = [je.load_scenario(write(text, "base.toml")) for text in texts]
    declared = bases[1]
    tables = {
        f"{table}.{field.alias or name}": table
        for table, kind in SECTIONS.items()
        for name, field in kind.model_fields.items()
    }

    def changed(base, change):
        problem = base.replace(change).problem
        check_no_nan(problem)
        return problem.model.beta

    chance = random.Random(0)
    outcomes = Outcomes()
    for _ in range(10 * CASES):
        keys = chance.sample([*tables], chance.choice([1, 1, 2]))
        change = {key: chance.choice([*VALUES, "I", "R"]) for key in keys}
        # Any other scenario refuses a key of [model], whatever its value.
        base = declared if keys[0].startswith("model") else chance.choice(bases)
        outcomes.attempt(tables[keys[0]], change, changed, base, change)
    outcomes.check(SECTIONS)


LATER_SECTIONS = {
    "disease": schema.DiseaseSection,
    "population.contacts.2": schema.LayerSection,
    "resources.weak": schema.SupplySection,
    "capacities.clinics": schema.CapacitySection,
    "measures.schools": schema.MeasureSection,
    "constraints.1": schema.ConstraintSection,
    "objective": schema.ObjectiveSection,
    "time": schema.TimeSection,
    "uncertainty": schema.UncertaintySection,
    "fit": schema.FitSection,
    "fit.observe.admissions": schema.SeriesSection,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.thorough
def test_any_value_of_any_key_of_a_weekly_routine_is_used_or_refused():
    certain = load_certain(winter.FOLDER / "week_4.toml")
    uncertain = je.load_scenario(winter.FOLDER / "winter_uncertain.toml", {"uncertainty.count": 2})
    tables = {
        f"{table}.{key}": table
        for table, kind in LATER_SECTIONS.items()
        for key in kind.model_fields
    }
    tables |= {"initial.E": "initial", "fit.priors.disease.beta": "fit"}
    values = [*VALUES, "H", "weak", "school", "65+", "counts.csv", {"normal": [0, 1]}]

    def changed(key, value):
        base = uncertain if key.startswith("uncertainty") else certain
        scenario = base.replace({key: value})
        check_no_nan(scenario.problem)
        if key.startswith("fit"):
            inputs = fit_inputs(scenario)
            problem, _ = inputs.build(**dict.fromkeys(inputs.priors, 0.03))
            check_no_nan(problem)
        return scenario.problem.initial_state

    changes = list(itertools.product(tables, values))
    sampled = random.Random(0).sample(changes, min(2 * CASES, len(changes)))
    # A table with few keys might otherwise draw no value that it can take.
    keys = Counter(tables.values())
    sampled += [(key, value) for key, value in changes if keys[tables[key]] <= 2]
    outcomes = Outcomes()
    for key, value in sampled:
        outcomes.attempt(tables[key], (key, value), changed, key, value)
    outcomes.check(tables.values())


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
def test_any_value_of_any_key_of_a_disease_is_used_or_refused():
    folder = cases.ROOT / "examples/diseases"
    sections = {
        "cholera": {
            "model": schema.ModelSection,
            **{f"model.transitions.{at}": schema.TransitionSection for at in (1, 5, 6)},
            "stockpiles.vaccine": schema.StockpileSection,
            "resources.second_dose": schema.SupplySection,
            "measures.latrines": schema.MeasureSection,
        },
        "measles": {f"model.transitions.{at}": schema.TransitionSection for at in (2, 4, 6)},
    }
    bases = {name: je.load_scenario(folder / f"{name}.toml") for name in sections}
    ramp = {"days": [0, 9], "values": [1, 2]}
    values = [*VALUES, "I", "water", ["I", "water"], "routine", "2031-01-01", ramp, {"I": ramp}]
    changes = [
        (name, f"{table}.{field.alias or key}", value)
        for name, tables in sections.items()
        for table, kind in tables.items()
        for key, field in kind.model_fields.items()
        for value in values
    ]
    changes += [("measles", "parameters.routine", value) for value in values]

    def changed(name, key, value):
        problem = bases[name].replace({key: value}).problem
        check_no_nan(problem)
        return problem.initial_state

    outcomes = Outcomes()
    for change in changes:
        outcomes.attempt(change[0], change, changed, *change)
    outcomes.check(sections)
