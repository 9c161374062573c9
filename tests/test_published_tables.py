"""Tables as statistics offices publish them: read right, or met with a question."""

import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import jaxepi as je
from jaxepi.population.ages import age_bands

from . import cases
from .cases import approx

pytestmark = pytest.mark.filterwarnings("error::jaxepi.InputWarning")

MATRIX = [[6, 2, 3.5], [1, 8, 3.5], [0.5, 1, 7]]
AGES, SIZES = ("0-4", "5-14", "15+"), [10_000, 20_000, 70_000]
BARE = "6,2,3.5\n1,8,3.5\n0.5,1,7\n"
PAIRS = [(a, b, MATRIX[i][j]) for i, a in enumerate(AGES) for j, b in enumerate(AGES)]
FILES = {
    "groups": "age,size\n0-4,10000\n5-14,20000\n15+,70000\n",
    "contacts": "age,0-4,5-14,15+\n0-4,6,2,3.5\n5-14,1,8,3.5\n15+,0.5,1,7\n",
}
BY_PLACE = "place,age,population\n" + "".join(
    f"{place},{age},{size * share:.0f}\n"
    for place, share in (("East", 0.25), ("West", 0.75))
    for age, size in zip(AGES, SIZES, strict=True)
)
WIDE = "Code,Name,All ages,0-4,5-14,15+\nX1,East,100000,10000,20000,70000\nX2,West,30,3,5,22\n"


def rows(header, pattern):
    return header + "\n" + "".join(pattern.format(*pair) + "\n" for pair in PAIRS)


@pytest.fixture
def load(town, write):
    """The population of the town, with these texts as its files and with these other keys."""

    def with_files(groups=FILES["groups"], contacts=FILES["contacts"], **keys):
        write(groups, "groups.csv"), write(contacts, "contacts.csv")
        if "mobility" in keys:
            town.write_text(cases.TOWN.replace('contacts = "', 'mobility = "'))
        changes = {
            f"population.{k.replace('__', '.')}": v for k, v in keys.items() if v is not None
        }
        return je.load_scenario(town, changes).problem.model.population

    return with_files


SAME = {
    "sexes across": {"groups": "Age,M,F\n0-4,5100,4900\n5-14,10200,9800\n15+,34000,36000\n"},
    "sexes and their total": {
        "groups": "age,Males,Females,Total\n0-4,1,2,10000\n5-14,1,2,20000\n15+,1,2,70000"
    },
    "sexes down": {"groups": BY_PLACE.replace("East", "M").replace("West", "F")},
    "sexes by code, with a total": {
        "groups": BY_PLACE.replace("place", "sex").replace("East", "1").replace("West", "2")
        + "T,0-4,10000\nT,5-14,20000\nT,15+,70000\n"
    },
    "columns to add": {
        "groups": "age,town,rural\n0-4,1,9999\n5-14,2,19998\n15+,3,69997",
        "size_column": ["town", "rural"],
    },
    "places to add": {"groups": BY_PLACE, "groups__sum_over": "place"},
    "one place and year": {
        "groups": (
            "name,year,age,pop\nA,2020,0-4,1\nA,2021,0-4,10000\nB,2021,0-4,2\nA,2021,5-14,20000\n"
            "A,2021,15+,70000"
        ),
        "groups__where": {"name": "a", "year": 2021},
    },
    "ages across": {"groups": WIDE, "groups__where": {"Name": "East"}},
    "one row of ages": {"groups": "0-4,5-14,15+\n10000,20000,70000\n"},
    "single years across": {
        "groups": ",".join(["name", *map(str, range(20)), "20+"])
        + "\nA"
        + ",2000" * 20
        + ",60000\n"
    },
    "total last": {"groups": FILES["groups"] + "Total,100000\n"},
    "total first, with the unknown": {
        "groups": FILES["groups"].replace("size\n", "size\nAll ages,100900\n")
    },
    "total by the place's name": {"groups": FILES["groups"] + "Eastland,100000\n"},
    "unknown ages": {"groups": FILES["groups"] + "Not stated,12\n", "groups__skip": "not stated"},
    "lowest ages": {"groups": "lower.age.limit,population\n0,10000\n5,20000\n15,70000\n"},
    "finer lowest ages": {"groups": "age,n\n0,10000\n5,9000\n10,11000\n15,30000\n65,40000\n"},
    "lowest ages on the matrix": {"contacts": ",0,5,15\n0,6,2,3.5\n5,1,8,3.5\n15,0.5,1,7"},
    "single years, and lowest ages on the matrix": {
        "groups": "".join(f"{age},2000\n" for age in range(50)),
        "contacts": ",0,5,15\n0,6,2,3.5\n5,1,8,3.5\n15,0.5,1,7",
    },
    "ages made dates": {"groups": "age,size\n0-4,10000\n05-Sep,11000\nOct-14,9000\n15+,70000\n"},
    "Eurostat": {
        "groups": "unit,age,OBS_VALUE\nTHS,Y_GE15,70\nTHS,TOTAL,100\nTHS,Y5-14,20\nTHS,Y_LT5,10\n"
    },
    "thousands": {"groups": "age,Population (thousands)\n0-4,10.0\n5-14,20.0\n15+,70.0\n"},
    "a row of units": {"groups": "age,size\nyears,thousands\n0-4,10\n5-14,20\n15+,70\n"},
    "markdown": {
        "groups": (
            "```\n| age | size |\n|---|---:|\n| 0-4 | 10000 |\n| 5-14 | 20000 |\n| 15+ | 70000 |\n"
            "```\n"
        )
    },
    "sorted as text": {
        "groups": "age,size\n0-4,10000\n15+,70000\n5-14,20000\n",
        "contacts": BARE,
        "age_bands": [0, 5, 15],
    },
    "closed top band": {
        "groups": "age,size\n0-4,10000\n5-14,20000\n15-19,8000\n20+,62000\n",
        "contacts": "age,00_05,05_15,15_20\n00_05,6,2,3.5\n05_15,1,8,3.5\n15_20,0.5,1,7\n",
        "age_bands": [0, 5, 15],
    },
    "row numbers of R": {
        "contacts": '"","[0,5)","[5,15)","15+"\n"1",6,2,3.5\n"2",1,8,3.5\n"3",0.5,1,7\n'
    },
    "row numbers of pandas": {"contacts": ",0-4,5-14,15+\n0,6,2,3.5\n1,1,8,3.5\n2,0.5,1,7\n"},
    "names mended by R": {"contacts": "X0.4,X5.14,X15.\n" + BARE},
    "margins": {
        "contacts": (
            "age,0-4,5-14,15+,Total\n0-4,6,2,3.5,11.5\n5-14,1,8,3.5,12.5\n15+,0.5,1,7,8.5\n"
            "Total,7.5,11,14,32.5"
        )
    },
    "long": {"contacts": rows("age_from,age_to,contacts", "{},{},{}")},
    "long, contact first": {
        "contacts": rows("mean,contact_age,participant_age,sd", "{2},{1},{0},0.1")
    },
    "long, no header": {"contacts": rows("", "{},{},{}")},
    "long, by setting": {
        "contacts": rows(
            "setting,age,age_contact,n", "home,{0},{1},0.25\nwork,{0},{1},9\nall,{0},{1},{2}"
        ),
        "contacts__where": {"setting": "all"},
    },
    "stacked squares": {
        "contacts": (
            "country,age,0-4,5-14,15+\nA,0-4,6,2,3.5\nA,5-14,1,8,3.5\nA,15+,0.5,1,7\nB,0-4,1,1,1\n"
        ),
        "contacts__where": {"country": "A"},
    },
    "per pair": {
        "contacts": "6e-4,1e-4,5e-5\n1e-4,4e-4,5e-5\n5e-5,5e-5,1e-4",
        "contacts_per": "pair",
    },
    "per group": {"contacts": "6e4,2e4,35e3\n2e4,16e4,7e4\n35e3,7e4,49e4", "contacts_per": "group"},
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_population(load, form):
    population = load(**SAME[form])
    order = np.argsort([low for low, _ in age_bands(population.labels)])
    assert np.asarray(population.sizes)[order] == approx(SIZES)
    np.testing.assert_allclose(population.contacts[np.ix_(order, order)], MATRIX)


def test_ages_sorted_as_text_are_put_in_order_unless_the_matrix_follows_them(load):
    groups = "age,size\n0-4,10000\n15+,70000\n5-14,20000\n"
    for contacts, labels in ((BARE, AGES), ("6,3.5,2\n0.5,7,1\n1,3.5,8", ("0-4", "15+", "5-14"))):
        with pytest.warns(je.InputWarning, match=r"age_bands = \[0, 5, 15\]"):
            assert load(groups, contacts).labels == labels


@pytest.mark.parametrize(
    "labels",
    [
        "Y_LT5 Y5-14 Y_GE15", "00_05 05_15 15_20", "(-1,4] (4,14] (14,Inf]",
        "<5 5-14 >14", "<5 5-14 >15", "0-5 5-15 15+", "<5 5-15 15+",
        "age_0_4 age_5_14 15-+", "0-4歳 5〜14歳 15歳以上", "≤4 5to14 15plus",
    ],
)  # fmt: skip
def test_age_bands_start_where_they_say(labels):
    assert [low for low, _ in age_bands(labels.split())] == [0, 5, 15]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"groups": BY_PLACE},
            r'groups = \{ file = "groups.csv", where = \{ place = "East" \} \}.*sum_over',
        ),
        ({"groups": WIDE}, "where = "),
        ({"groups": WIDE, "groups__where": {"place": "East"}}, "That value is under 'Name'"),
        ({"groups": FILES["groups"] + "5-14,3\n"}, "line 5.*'5-14' is there twice"),
        ({"groups": FILES["groups"] + "Unknown,3\n"}, r"'Unknown' is no age band.*skip = "),
        ({"groups": FILES["groups"] + "65+,3\n"}, r"'15\+', '65\+' overlap"),
        ({"groups": "age,2020,2021\n0-4,1,2\n5-14,1,2\n15+,1,2"}, "size_column"),
        (
            {"contacts": rows("setting,from,to,n", "home,{0},{1},1\nwork,{0},{1},2")},
            "setting.*sum_over",
        ),
        ({"contacts": rows("from,to,a,b", "{},{},{},1")}, "value_column"),
        ({"contacts__sum_over": "age"}, "sum_over and value_column are for"),
    ],
)
def test_a_table_that_leaves_something_open_gets_the_line_to_paste(load, files, message):
    with pytest.raises(je.InputError, match=message):
        load(**files)


def test_the_line_in_a_message_can_be_pasted(load, town):
    with pytest.raises(je.InputError) as refusal:
        load(BY_PLACE)
    for line, total in zip(
        re.findall(r"groups = \{.*? \}(?=,|\.)", str(refusal.value)), (25_000, 100_000), strict=True
    ):
        assert "groups" in tomllib.loads(line)
        town.write_text(cases.TOWN.replace('groups = "groups.csv"', line))
        assert je.load_scenario(town).problem.model.population.total == total


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"contacts": "6e-4,1e-4,5e-5\n1e-4,4e-4,5e-5\n5e-5,5e-5,1e-4"},
            "not reciprocal.*per capita",
        ),
        (
            {"groups": "Population by age (thousands),\n" + FILES["groups"]},
            "title speaks of thousands",
        ),
        ({"contacts": "1,9,0\n0,1,9\n9,0,1"}, "not reciprocal.*Check its order"),
        (
            {"groups": "age,size\n0-4,1000.6\n5-14,2000.3\n15+,7000.2"},
            "fractions of people.*people = 10001100",
        ),
    ],
)
def test_what_is_implausible_gets_a_warning(load, files, message):
    with pytest.warns(je.InputWarning, match=message):
        load(**files)


def test_rows_that_are_added_up_weigh_their_other_columns(town, write):
    write(
        "group,sex,size,risk,ill\n"
        + "".join(
            f"{g},M,{n / 4},0.2,1\n{g},F,{3 * n / 4},0.6,2\n"
            for g, n in zip(cases.LABELS, cases.SIZES, strict=True)
        ),
        "groups.csv",
    )
    changes = {
        "objective.flows.infection": "risk",
        "initial.infectious": "ill",
        "initial.recovered": ["size", "risk"],
    }
    problem = je.load_scenario(town, changes).problem
    assert problem.objective.flows["infection"] == approx([0.5] * 3)
    assert problem.initial["infectious"] == approx([3] * 3)
    assert problem.initial["recovered"] == approx(cases.SIZES / 2)


REGIONS = "name,code,population\nAsh,03,10000\nBirch,01,20000\nCédar Hill,02,70000\n"


@pytest.mark.parametrize(
    "mobility",
    [
        "origin,destination,commuters\nAsh,Birch,1000\nAsh,Cedar.Hill,2000\nBirch,Ash,400\nBirch,Cedar.Hill,3000\nCedar.Hill,Birch,700\n",
        "work,home,n\n01,03,1000\n02,03,2000\n03,01,400\n02,01,3000\n01,02,700\n03,03,5\n",
        ",1,2,3\n1,0,3000,400\n2,700,0,0\n3,1000,2000,0\n",
        "70,10,20\n2,83,15\n0,1,99\n",
    ],
)
def test_mobility_as_counts_or_percentages_and_by_name_or_code(load, mobility):
    shares = [[0.7, 0.1, 0.2], [0.02, 0.83, 0.15], [0, 0.01, 0.99]]
    expected = je.Population.from_mobility(shares, SIZES).contacts
    np.testing.assert_allclose(load(REGIONS, mobility, mobility=None).contacts, expected)


def test_check_and_the_report_say_what_was_read(cli, town, write, tmp_path):
    write("group,size,risk,note\nyoung,2000,1,a\nadult,5000,2,b\nold,3000,3,c\n", "groups.csv")
    write("area,2031-01-06,2031-01-13\nN,30,10\nS,2,1\n", "doses.csv")
    write("place,2031-01-06,2031-01-07,2031-01-08\nN,3,1,2\nS,2,1,\n", "cases.csv")
    fit = (
        '[fit]\ndata = { file = "cases.csv", sum_over = "place" }\nobserve.cases.flow = '
        '"infection"\n'
    )
    fit += 'priors."disease.r0".uniform = [1, 3]\n[objective]\nflows.infection = "risk"\n'
    town.write_text(cases.TOWN.replace("per_day = 80", 'deliveries = "doses.csv"') + fit)
    command = sys.executable, "-m", "jaxepi", "check", town
    told = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    facts = "Ignored: column 4 ('note')", "2031-01-06 to 2031-01-13", "43 units in all", "5,000"
    assert all(fact in told for fact in (*facts, "2 counts in the amounts, which add up to 7"))
    read = cli("simulate", town, "--out", tmp_path / "out", "--json").json["inputs"]
    assert read["groups"] == dict(zip(cases.LABELS, cases.SIZES, strict=True))
    page = (tmp_path / "out/report.html").read_text().replace("&#x27;", "'")
    assert all(fact in page for fact in facts)


def test_pandas_and_xarray_objects_are_matched_by_their_labels():
    """In its own process, since values that wait for their groups are not yet arrays."""
    script = """
import numpy as np, pandas as pd, pytest, xarray as xr, jaxepi as je

def by(young, old):
    return pd.Series({"Old": old, "young": young}) if labelled else [young, old]

def loss():
    contacts = [[8, 2], [1, 3]]
    if labelled:
        contacts = pd.DataFrame([[1, 3], [8, 2]], ["old", "young"], ["young", "old"])
    people = je.Population(contacts, by(1000, 2000), ["young", "old"])
    moves = [
        je.Infection("S", "I", susceptibility=by(1, 0.7)),
        je.Progression("I", {"R": by(0.9, 0.4), "D": by(0.1, 0.6)}, days=by(3, 6)),
        je.Intervention("dose", eligible=["S"], moves={"S": "R"}),
    ]
    doses = je.Vaccination(efficacy=by(0.5, 0.9))
    models = [
        je.CompartmentModel(people, "SIRD", moves, infectious={"I": by(1, 0.5)}, r0=2),
        je.standard_model(people, infectious_days=by(3, 6), r0=2, vaccination=doses),
    ]
    plan = np.array([[[1.0, 5.0]]] * 8)
    if labelled:
        plan = xr.DataArray(plan.T[::-1], {"group": ["old", "young"]}, ["group", "resource", "t"])
    for model in models:
        problem = je.Problem(
            model, je.Supply(10, max_rate=by(0, 0.5)), initial_infected=by(0, 5), days=4, step=0.5,
            objective=je.Objective(flows={"infection": by(1, 9)}), transmission=by(1, 2),
        )
        yield [float(je.simulate(problem, way).loss) for way in (je.Uniform(), plan)]

labelled = False
expected = list(loss())
labelled = True
assert list(loss()) == expected
people = je.Population(np.eye(2), pd.Series({"b": 1, "a": 2}))
assert people.labels == ("b", "a")
with pytest.raises(je.InputError, match="infectious_days: the labels do not match"):
    je.VaccinationModel(people, r0=2, infectious_days=pd.Series({"a": 1, "c": 2}))
with pytest.warns(je.InputWarning, match="does not run day by day"):
    je.Supply(pd.Series({0: 10, 30: 20}))
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
