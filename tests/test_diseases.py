"""Strains, demography, reservoirs and stages, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, signal, stats
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.control.lowered.forcing import reproduction_numbers

from . import cases
from .cases import approx

ONE = je.Population([[1.0]], [1e6])
RECOVERY = je.Progression("I", "R", days=5)


def sir_with_births(r0, covered=0.0):
    steps = [
        je.Infection("S", "I"),
        je.Progression("I", "R", rate=0.1),
        je.Birth({"S": 1 - covered, "R": covered}, 1e-3),
        je.Death(1e-3),
    ]
    return je.CompartmentModel(ONE, [*"SIR"], steps, infectious="I", r0=r0)


def endemic(model, susceptible, infectious):
    initial = {"I": 1e6 * infectious, "R": 1e6 * (1 - susceptible - infectious)}
    return je.simulate(je.Problem(model, initial=initial, days=3650, step=1))


def test_sir_with_births_circles_in_on_its_equilibrium_and_dies_out_above_critical_coverage():
    r0, mu, leaving = 5, 1e-3, 0.101
    steady = mu * (r0 - 1) / (r0 * leaving)
    run = endemic(sir_with_births(r0), 1 / r0, 1.02 * steady)
    infectious = np.asarray(run["I"][:, 0]) / 1e6
    assert (run["S"][-1, 0] / 1e6, infectious[-1]) == approx([1 / r0, steady], rel=1e-4)
    assert run.states.sum(axis=(1, 2)) == approx(np.full(3651, 1e6))
    period = 2 * np.pi / np.sqrt(mu * leaving * (r0 - 1) - (mu * r0 / 2) ** 2)
    assert np.diff(signal.find_peaks(infectious)[0])[:5].mean() == approx(period, rel=3e-3)
    for covered, lasts in ((0.79, True), (0.81, False)):  # About 1 - 1 / R0.
        cases_ = endemic(sir_with_births(r0, covered), 1 - covered, 1e-9)["I"][:, 0]
        assert (cases_[100] > cases_[0]) == lasts


def two_strains(advantage, **imports):
    steps = [
        je.Infection("S", "A", by="A", name="old"),
        je.Infection("S", "B", by={"B": advantage}, **imports),
        je.Progression("A", "S", rate=0.2),
        je.Progression("B", "S", rate=0.2),
    ]
    return je.CompartmentModel(ONE, [*"SAB"], steps, r0=2)


def test_the_strain_with_the_higher_r0_excludes_the_other_at_the_rate_of_its_advantage():
    model = two_strains(1.25)
    assert jax.device_get(model.r0_by_strain) == pytest.approx({"old": 2, "B": 2.5})
    problem = je.Problem(model, initial={"A": 5e5, "B": 1e-3}, days=1000, step=0.5)
    run = je.simulate(problem)
    old, new = run["A"][:, 0], run["B"][:, 0]
    assert np.log(new[100] / new[0]) / 50 == approx(0.2 * (2.5 / 2 - 1), rel=1e-3)
    assert (old[-1], new[-1]) == approx([0, 1e6 * (1 - 1 / 2.5)], abs=1)
    at_the_end = reproduction_numbers(problem, problem.times[-1], run.states[-1], None)
    assert at_the_end == approx([2 / 2.5, 1], rel=1e-5)


def test_each_strain_is_imported_as_it_is_told():
    model = two_strains(0.0, imported=je.Schedule([10, 11], [0, 4]))
    outcomes = {"new": je.Outcome(flow="S->B"), "old": je.Outcome(flow="old")}
    problem = je.Problem(model, imported=3, transmission=0.0, days=20, outcomes=outcomes)
    found = je.simulate(problem).outcomes
    assert (found["new"].total, found["old"].total) == approx([4 * 9.5, 3 * 20])


def test_doses_that_empty_a_compartment_leave_room_for_its_imports():
    steps = [
        je.Infection("S", "I", imported=1e5),
        RECOVERY,
        je.Intervention("vaccination", eligible="S", moves={"S": "R"}),
    ]
    model = je.CompartmentModel(ONE, [*"SIR"], steps, infectious="I", beta=0.1)
    run = je.simulate(je.Problem(model, initial_infected=1, days=9, step=1), 1e7)
    assert 0 <= run["S"].min() < 1e4


@pytest.mark.parametrize(("latent", "infectious"), [(3, 1), (2, 4)])
def test_stages_grow_as_euler_and_lotka_say(latent, infectious):
    steps = [
        je.Infection("S", "E"),
        je.Progression("E", "I", days=4, stages=latent),
        je.Progression("I", "R", days=5, stages=infectious),
    ]
    model = je.CompartmentModel(ONE, [*"SEIR"], steps, infectious="I", r0=2)
    assert model.beta == approx(0.4)
    run = je.simulate(je.Problem(model, initial_infected=1e-6, days=80, step=0.1))

    def renewal(r):
        survives = (1 + 4 * r / latent) ** -latent
        return 0.4 * survives * (1 - (1 + 5 * r / infectious) ** -infectious) / r - 1

    assert run.states.shape == (801, 4, 1)
    growth = np.log(run["I"][-1, 0] / run["I"][-201, 0]) / 20
    assert growth == approx(optimize.brentq(renewal, 0.01, 1), rel=1e-4)


def test_a_stay_is_erlang_also_where_deaths_compete():
    steps = [je.Infection("S", "I"), je.Progression("I", "R", days=6, stages=4), je.Death(0.05)]
    model = je.CompartmentModel(ONE, [*"SIR"], steps, infectious="I", beta=1e-12)
    run = je.simulate(je.Problem(model, initial_infected=1000, days=20, step=0.05))
    days = np.asarray(run.times)
    still = stats.gamma(4, scale=1.5).sf(days) * np.exp(-0.05 * days)
    assert run["I"][:, 0] == approx(1000 * still, abs=0.1)
    assert 1e12 * model.r0 == approx((1 - (1 + 0.05 * 1.5) ** -4) / 0.05)
    with pytest.raises(je.InputError, match=r"stages of 'I' lasts 1\.5 days"):
        je.Problem(model, initial_infected=1000, days=20, step=2)


def test_r0_of_ross_and_macdonald_and_its_endemic_level():
    bites, to_people, to_vectors, each, recovery, dying, incubation = 0.3, 0.2, 0.5, 4, 0.05, 0.1, 8
    steps = [
        je.Infection("S", "I", by="Im", susceptibility=to_people),
        je.Infection("Sm", "Em", by="I", susceptibility=to_vectors),
        je.Progression("Em", "Im", days=incubation),
        je.Progression("I", "S", rate=recovery),
        je.Birth("Sm", each * dying),
        je.Death(dying, ["Sm", "Em", "Im"]),
    ]
    vectors = {"Sm": each, "Em": 0, "Im": 0}
    model = je.CompartmentModel(
        cases.population(), ["S", "I", *vectors], steps, reservoirs=vectors, beta=bites
    )
    survive = 1 / (1 + dying * incubation)
    macdonald = each * bites**2 * to_people * to_vectors * survive / (recovery * dying)
    assert model.r0**2 == approx(macdonald)
    run = je.simulate(je.Problem(model, initial_infected=10, days=1000, step=1))
    level = (macdonald - 1) / (macdonald + bites * to_vectors / dying)
    assert run["I"][-1] == approx(level * cases.SIZES, rel=1e-6)
    # Infections are those of people alone, and so as many as recover.
    assert run.infections[-1].sum() == approx(recovery * level * 10_000, rel=1e-6)


def cholera(**options):
    steps = [
        je.Infection("S", "I", by={"I": 0.5}),
        je.Infection("S", "I", by="W", half_saturation=je.Schedule([0, 60], [2, 5])),
        je.Progression("I", "R", rate=0.25),
        je.Shedding("I", "W", rate=3),
        je.Death(0.1, "W"),
        je.Intervention("chlorine", eligible="W", moves={"W": "dead"}),
    ]
    names = [*"SIRW", "dead"]
    return je.CompartmentModel(ONE, names, steps, reservoirs=["W", "dead"], **options)


def test_r0_with_water_is_the_sum_of_its_routes_and_a_measure_cuts_one():
    model = cholera(beta=0.04)
    assert model.r0 == approx(0.04 * (0.5 + 3 / 0.1 / 2.0) / 0.25)
    measures = {"latrines": je.Measure(transitions="shedding")}
    problem = je.Problem(model, initial_infected=1, initial={"W": 5e5}, days=60, measures=measures)
    assert problem.initial_state[:, 0] == approx([1e6 - 1, 1, 0, 5e5, 0])

    def field(t, x):
        s, i, w = x
        new = 0.04 * s * (0.5 * i + w / (2 + t / 20 + w))
        return [-new, new - 0.25 * i, 0.4 * 3 * i - 0.1 * w - 0.001]

    expected = solve_ivp(field, (0, 60), [1 - 1e-6, 1e-6, 0.5], rtol=1e-9, atol=1e-12).y[:, -1]
    run = je.simulate(problem, je.Plan(1000.0, {"latrines": 0.6}))
    assert [run[name][-1, 0] / 1e6 for name in "SIW"] == approx(expected, rel=2e-4)


def random_case(seed):
    """A model with everything in it, and its equations with each stage spelt out."""
    random = np.random.default_rng(seed)
    labels = ["5-9", "0-4", "10+"]  # Not in order of age.
    sizes = random.uniform(1000, 3000, 3)
    contacts = random.uniform(0.5, 2, (3, 3))
    town = je.Population(contacts, sizes, labels, check_orientation=False)
    stages = int(random.integers(1, 4))
    births, deaths, fatal = random.uniform(0, 0.01, (3, 3))
    width = random.uniform(30, 90, 3)
    escape, advantage, stay = random.uniform([0, 1, 4], [1, 1.5, 8])
    severe = je.Schedule([5, 25], [fatal, 20 * fatal])
    steps = [
        je.Infection("S", "A", by="A"),
        je.Infection("S", "B", by={"B": je.Schedule([0, 40], [1, advantage])}),
        je.Infection("R", "B", by="B", susceptibility=escape),
        je.Progression(
            "A",
            {"D": severe, "R": je.Schedule([5, 25], [1 - fatal, 1 - 20 * fatal])},
            days=stay,
            stages=stages,
        ),
        je.Progression("B", "R", days=je.Schedule([0, 40], [4, 8])),
        je.Birth("S", births),
        je.Death(deaths),
        je.Ageing(width),
        je.Intervention("drug", eligible=["S", "A"], moves={"A": {"R": 0.5}}),
    ]
    model = je.CompartmentModel(town, [*"SABRD"], steps, absent=["D"], beta=0.1)

    def field(t, x):
        s, b, r, d, *a = x = x.reshape(-1, 3)
        alive = x.sum(axis=0) - d
        first, second = (0.1 * contacts @ (each / alive) for each in (sum(a), b))
        faster = np.interp(t, [0, 40], [1, advantage])
        dying = fatal * np.interp(t, [5, 25], [1, 20])
        treated = 0.5 * 10 / (s + sum(a))
        ended = stages / stay * a[-1]
        cured = b / np.interp(t, [0, 40], [4, 8])
        come = [first * s, *(stages / stay * each for each in a[:-1])]
        change = np.array(
            [
                -(first + faster * second) * s + [0, births @ alive, 0],
                second * (faster * s + escape * r) - cured,
                (1 - dying) * ended + cured + treated * sum(a) - escape * second * r,
                dying * ended,
                *(new - (stages / stay + treated) * own for new, own in zip(come, a, strict=True)),
            ]
        )
        living = x * (np.arange(len(x)) != 3)[:, None]
        older = living / width * [1, 1, 0]
        return (change - deaths * living - older + older[:, [1, 2, 0]]).ravel()

    start = np.zeros((4 + stages, 3))
    start[[0, 1, 4]] = sizes - 30, np.full(3, 10.0), np.full(3, 20.0)
    end = solve_ivp(field, (0, 40), start.ravel(), rtol=1e-9, atol=1e-9).y[:, -1].reshape(-1, 3)
    outcomes = {name: je.Outcome(flow=name) for name in ("birth", "death")}
    problem = je.Problem(
        model,
        je.Supply(30),
        initial_infected=[20] * 3,
        initial={"B": [10] * 3},
        days=40,
        step=0.1,
        outcomes=outcomes,
    )
    return problem, np.array([end[0], end[4:].sum(axis=0), *end[1:4]])


@pytest.mark.parametrize("seed", [0, cases.slow(1), cases.slow(2)])
def test_random_models_follow_scipy_and_lose_nobody(seed):
    problem, expected = random_case(seed)
    run = je.simulate(problem, 10.0)
    assert run.states[-1] == approx(expected, rel=2e-3)
    born, died = (run.outcomes[name].total for name in ("birth", "death"))
    assert run.states[-1].sum() == approx(run.states[0].sum() + born - died, rel=1e-10)


@pytest.mark.slow
def test_the_adjoint_of_such_a_model_agrees_with_finite_differences():
    assert je.check_gradients(random_case(0)[0]).finite_difference_error < 1e-6


def test_people_age_by_their_labels_within_each_region():
    sizes = [[100.0, 200], [300, 400]]
    country = je.Population.from_mobility(
        np.eye(2), sizes, ["a", "b"], contacts=np.ones((2, 2)), ages=["0-1", "2+"]
    )
    steps = [je.Infection("S", "I"), je.Progression("I", "S", days=5), je.Ageing()]
    model = je.CompartmentModel(country, [*"SI"], steps, infectious="I", beta=0)
    end = je.simulate(je.Problem(model, initial_infected=1, days=1461, step=1)).states[-1]
    left = np.exp(-2) * np.array([100, 300])
    assert end.sum(axis=0) == approx([left[0], 300 - left[0], left[1], 700 - left[1]], rel=1e-5)


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ([je.Infection("S", "I", by="X")], {}, "unknown compartment 'X'"),
        ([je.Progression("R", "", days=1)], {}, "unknown compartment ''"),
        ([je.Shedding("I", "R", rate=1)], {}, "'R' is no reservoir"),
        ([je.Progression("I", "W", days=2)], {"reservoirs": "W"}, "joins people and a reservoir"),
        ([je.Infection("S", "I", by=["I", "W"])], {"reservoirs": "W"}, "an infection for each"),
        ([je.Infection("S", "I", by="W")], {"reservoirs": "W"}, "for a reservoir a death"),
        ([je.Ageing()], {}, "'young', 'adult', 'old' is no age band"),
        ([je.Ageing(9), je.Ageing(9)], {}, "age twice"),
        ([je.Progression("R", "S", days=9, stages=2) for _ in "ab"], {}, "stages too"),
        ([je.Death(1), je.Progression("I", "W", days=9, name="death")], {}, '"death" is kept'),
        ([], {"reservoirs_by": "group"}, "no effect without reservoirs"),
        ([], {"start": {"S": je.Schedule([0], [1])}}, "takes no schedule"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(more, options, message):
    steps = [je.Infection("S", "I"), RECOVERY, *more]
    with pytest.raises(je.InputError, match=message):
        je.CompartmentModel(cases.population(), [*"SIRW"], steps, infectious="I", r0=2, **options)


def test_shares_must_add_up_on_every_day():
    with pytest.raises(je.InputError, match=r"sum to 1\.1 on day 30"):
        je.Progression("I", {"D": je.Schedule([0, 30], [0.1, 0.2]), "R": 0.9}, days=5)


@pytest.mark.parametrize(
    ("steps", "lacking"),
    [
        ([je.Infection("S", "I", by="I"), RECOVERY], "the key by"),
        ([je.Infection("S", "I"), je.Progression("I", "R", days=5, stages=2)], "the key stages"),
        ([je.Infection("S", "I"), RECOVERY, je.Death(0.01)], "births, deaths or ageing"),
    ],
)
def test_a_graph_refuses_what_it_cannot_play(steps, lacking):
    network = je.barabasi_albert(50)
    town = je.Population.from_graph(network)
    model = je.CompartmentModel(town, [*"SIR"], steps, infectious="I", beta=0.1)
    with pytest.raises(je.InputError, match=f"cannot represent {lacking}"):
        je.EdgeBased(model)
    with pytest.raises(je.InputError, match=f"cannot represent {lacking}"):
        je.play(je.Problem(model, initial_infected=1, days=10), 0.0, network, runs=2)


TWO_STRAINS = """
parameters = { advantage = 1.2 }
population = { groups = "one.csv", mixing = "none" }
disease = { r0 = 1.2, initial_infected = 200 }
initial.B = 50
time = { days = 70, step = 1, start_date = 2031-01-05 }
model.compartments = ["S", "A", "B", "R"]
model.transitions = [
  { kind = "infection", name = "old", from = "S", to = "A", by = "A" },
  { kind = "infection", name = "new", from = "S", to = "B", by = { B = "advantage" } },
  { kind = "progression", from = "A", to = "R", days = 5, stages = 2 },
  { kind = "progression", from = "B", to = "R", days = 5 },
  { kind = "birth", to = "S", rate = 1e-4 },
]
"""


@pytest.mark.slow
@pytest.mark.thorough
def test_a_forecast_fits_a_variants_advantage_and_gives_each_strain_its_rt(write, tmp_path):
    write("group,size\nall,1e9\n", "one.csv")
    truth = je.load_scenario(write(TWO_STRAINS, "truth.toml"), {"parameters.advantage": 1.4})
    daily = np.asarray(je.simulate(truth.problem).infections)[:42, 0].round()
    write("day,cases\n" + "".join(f"{n},{count}\n" for n, count in enumerate(daily)), "cases.csv")
    fit = """
    fit.data = "cases.csv"
    fit.noise = "poisson"
    fit.observe.cases.flow = "infection"
    fit.priors."parameters.advantage".uniform = [1, 2]
    """
    found = je.forecast(write(TWO_STRAINS + fit, "strains.toml"))
    by_strain = found.summary["rt_by_strain"]
    assert [by_strain[name]["median"] for name in ("old", "new")] == approx([1.2, 1.68], rel=0.01)
    assert set(found.rt["strain"]) == {"all", "old", "new"}
    found.save(tmp_path / "out")
    assert "Rt, new" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.thorough
def test_rt_with_water_is_r0_times_the_susceptible(write):
    changes = {
        "time.start_date": "2031-01-05",
        "time.days": 56,
        "stockpiles.vaccine.shelf_days": 60,
        "fit.data": str(write("day,cases\n0,30\n7,50\n14,70\n21,100\n", "cases.csv")),
        "fit.observe.cases.flow": "infection",
        "fit.priors.disease.r0": {"uniform": [1, 3]},
    }
    found = je.forecast(je.load_scenario(cases.ROOT / "examples/diseases/cholera.toml", changes))
    r0 = found.summary["fit"]["parameters"]["disease.r0"]["median"]
    assert found.rt["median"].iloc[0] == approx(r0, rel=0.01)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["variant", "measles", "cholera"])
def test_the_examples_plans_beat_every_rule_and_pass_as_feasible(name, cli, tmp_path):
    path = cases.ROOT / f"examples/diseases/{name}.toml"
    summary = cli("plan", path, "--out", tmp_path, "--json").json
    assert summary["status"] == "converged"
    assert summary["loss"] < min(rule["loss"] for rule in summary["baselines"].values())
    scored = cli("evaluate", path, "--plan", tmp_path, "--json").json
    assert (scored["feasible"], scored["loss"]) == (True, approx(summary["loss"]))


@pytest.mark.slow
@pytest.mark.thorough
def test_larvicide_and_traps_are_planned_as_scipy_would():
    steps = [
        je.Infection("S", "I", by="Im"),
        je.Infection("Sm", "Im", by="I"),
        je.Progression("I", "R", days=7),
        je.Birth("Sm", 0.3, name="emergence"),
        je.Death(0.1, ["Sm", "Im"]),
        je.Intervention("traps", eligible=["Sm", "Im"], moves={"Sm": "caught", "Im": "caught"}),
    ]
    vectors = {"Sm": 3, "Im": 0, "caught": 0}
    model = je.CompartmentModel(ONE, [*"SIR", *vectors], steps, reservoirs=vectors, r0=2)
    problem = je.Problem(
        model,
        je.Supply(stock=6e5, max_rate=0.2),
        measures={"larvicide": je.Measure(transitions="emergence", max_strength=0.8)},
        objective=je.Objective(squared_costs={"larvicide": 0.01}),
        initial_infected=1e4,
        days=60,
        step=1,
        decision_days=30,
    )
    found = je.solve(problem)

    def loss(x):
        amounts, strength = np.repeat(np.reshape(x, (2, 2)), 30, axis=1)
        plan = je.Plan(2e4 * amounts[:, None, None], strength[:, None])
        return float(je.simulate(problem, plan).loss)

    bounds = [(0, 1)] * 2 + [(0, 0.8)] * 2
    stock = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}
    best = optimize.minimize(loss, [0.3] * 4, bounds=bounds, constraints=stock, tol=1e-10)
    assert (str(found.status), found.loss) == ("converged", approx(best.fun, rel=1e-3))
