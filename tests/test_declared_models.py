import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi as je

from . import cases
from .cases import approx

SIR = [je.Infection("S", "I"), je.Progression("I", "R", days=4)]
DOSES = je.Intervention("vaccination", eligible=["S"], moves={"S": "R"})


def declared(transitions, compartments="SIR", **options):
    options = {"infectious": ["I"], "r0": 2.5} | options
    return je.CompartmentModel(cases.population(), list(compartments), transitions, **options)


def standard(**options):
    options = {"infectious_days": 4, **options} | ({} if "beta" in options else {"r0": 2.5})
    return je.standard_model(cases.population(), **options)


def played(model, **changes):
    return je.simulate(cases.problem(model, **changes), je.Uniform())


@pytest.mark.parametrize("resource", ["testing", "vaccination"])
def test_the_papers_models_declared_equal_the_hand_written(resource):
    options = {"testing": je.Testing(), "vaccination": je.Vaccination()}
    limits = cases.supply(resource, per_day=900, max_rate=2)
    models = standard(**{resource: options[resource]}), cases.model(resource)
    problems = [cases.problem(model, limits) for model in models]
    first, second = (je.simulate(problem, je.MostContactsFirst()) for problem in problems)
    np.testing.assert_allclose(first.states, second.states, atol=1e-9)
    np.testing.assert_allclose(
        *(je.loss_and_gradient(p, 5.0)[1] for p in problems), rtol=1e-9, atol=1e-18
    )


def test_r0_is_that_of_the_full_next_generation_matrix():
    susceptibility, symptomatic = np.array([0.5, 1, 1.2]), np.array([0.2, 0.5, 0.9])
    transitions = [
        je.Infection("S", "E", susceptibility=susceptibility),
        je.Progression("E", {"I": symptomatic, "A": 1 - symptomatic}, days=3),
        je.Progression("I", "R", rate=[0.2, 0.25, 0.1]),
        je.Progression("A", "R", days=2),
        je.Progression("R", "S", days=100),
        DOSES,
    ]
    model = declared(
        transitions, "SEIAR", infectious={"E": 0.1, "I": 1, "A": 0.5}, r0=None, beta=0.05
    )

    def parts(infected):
        state = jnp.vstack([cases.SIZES, infected.reshape(3, 3), np.zeros(3)])
        change, flows = model.vector_field(
            now := jnp.array(0.0), state, jnp.zeros((1, 3)), model.force_of_infection(now, state)
        )
        new = jnp.concatenate([flows["infection"], np.zeros(6)])
        return new, new - change[1:4].ravel()

    new, moving = jax.jit(jax.jacobian(parts))(np.zeros(9))
    assert model.r0 == approx(
        np.abs(np.linalg.eigvals(new @ np.linalg.inv(moving))).max(), rel=1e-9
    )


def test_a_schedule_and_absent_people_against_scipy():
    rate = je.Schedule([10, 30], [0.2, 0.4])
    transitions = [SIR[0], je.Progression("I", {"R": 0.7, "D": 0.3}, rate=rate), DOSES]
    model = declared(transitions, "SIRD", absent=["D"], r0=None, beta=0.06)

    def field(time, y):
        s, i, dead = y.reshape(3, 3)
        new = 0.06 * s * (cases.CONTACTS @ (i / (cases.SIZES - dead)))
        out = np.interp(time, [10, 30], [0.2, 0.4]) * i
        return np.concatenate([-new, new - out, 0.3 * out])

    start = np.concatenate([0.998 * cases.SIZES, 0.002 * cases.SIZES, np.zeros(3)])
    expected = solve_ivp(field, (0, 60), start, rtol=1e-9, atol=1e-9).y[6:, -1]
    np.testing.assert_allclose(
        je.simulate(cases.problem(model, step=0.05), 0.0)["D"][-1], expected, rtol=1e-3
    )


def _tests(**options):
    return {"testing": je.Testing(**options)}


def _doses(**options):
    return {"vaccination": je.Vaccination(**options)}


@pytest.mark.parametrize(
    ("options", "neutral", "active", "more_infections"),
    [
        (lambda x: {"immunity_days": x, **_tests()}, 1e15, 20.0, True),
        (lambda x: _tests(isolated_days=x), 4.0, 1.0, False),
        (lambda x: _tests(bias=x), 0.0, 1.0, False),
        (lambda x: _tests(false_negative=x), 0.0, 0.3, True),
        (lambda x: _tests(false_positive=x), 0.0, 0.3, False),
        (lambda x: _tests(avoid_retesting=x), False, True, False),
        (lambda x: _doses(efficacy=x), 1.0, 0.6, True),
        (lambda x: _doses(efficacy=x, protection="leaky"), 1.0, 0.6, True),
        (lambda x: _doses(immunity_days=x), 1e15, 10.0, True),
        (lambda x: _doses(targeted=x), True, False, True),
    ],
)
def test_each_option_vanishes_at_its_neutral_value(options, neutral, active, more_infections):
    model = standard(**options(neutral))
    plain = played(cases.model(model.resources[0])).loss
    assert played(model).loss == approx(plain, rel=1e-10)
    changed = played(standard(**options(active)))
    assert changed.loss > 1.001 * plain if more_infections else changed.loss < 0.999 * plain
    np.testing.assert_allclose(changed.states.sum(axis=1) / cases.SIZES[None], 1, rtol=1e-12)


def test_a_latent_period_delays_an_epidemic_without_changing_its_size():
    models = [standard(latent_days=days, **_tests()) for days in (0, 3)]
    plain, latent = (je.simulate(cases.problem(model, days=300), 0.0) for model in models)
    assert models[0].compartments == je.TestingModel.compartments
    assert latent.loss == approx(plain.loss, rel=2e-3)
    assert 2 * latent.infections.sum(axis=1).argmax() > 3 * plain.infections.sum(axis=1).argmax()


def test_refusal_caps_coverage():
    flood = cases.supply("vaccination", per_day=1e4, max_rate=1)
    run = played(
        standard(beta=0, **_doses(refusal=[0.1, 0.2, 0.5])), limits=flood, initial_infected=0
    )
    np.testing.assert_allclose(run["vaccinated"][-1], [1800, 4000, 1500])
    assert played(standard(**_doses(refusal=0))).loss == approx(
        played(cases.model("vaccination")).loss
    )


def test_a_leaky_vaccine_protects_less_than_an_all_or_nothing_one():
    leaky, whole = (
        played(standard(**_doses(efficacy=0.6, protection=p))) for p in ("leaky", "all-or-nothing")
    )
    assert leaky.loss > whole.loss
    assert whole["vaccinated"][-1].sum() == approx(0.6 * cases.STEP * whole.allocation.sum())


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({"avoid_retesting": True}, 100 / (1000 - 200)),
        ({"bias": 1.0}, 100 * np.e / (100 * np.e + 900)),
        ({"false_negative": 0.25}, 0.75 * 100 / 1000),
    ],
)
def test_testing_variants_find_the_share_that_the_paper_gives(options, found):
    model = je.standard_model(
        je.Population([[1]], [1000]), beta=0, infectious_days=4, **_tests(**options)
    )
    state = jnp.array([[600.0], [100], [200], [100]])
    _, flows = model.vector_field(jnp.array(0.0), state, jnp.ones((1, 1)), jnp.zeros(1))
    assert flows["testing"] == approx([found])


def test_false_positives_are_isolated_and_released():
    run = played(standard(beta=0, **_tests(false_positive=0.5, release_days=5)), initial_infected=0)
    inflow = 0.06 * 0.5
    assert run["isolated_susceptible"][-1].sum() == approx(
        1e4 * inflow / (inflow + 1 / 5), rel=1e-5
    )


@pytest.mark.slow
@settings(max_examples=20)
@given(st.floats(0, 1), st.floats(0, 1), st.floats(-2, 2), st.floats(1, 1e5), st.integers(0, 99))
@pytest.mark.thorough
def test_all_options_together_conserve_people(share, other, bias, scale, seed):
    tests = je.Testing(avoid_retesting=True, bias=bias, false_negative=share, false_positive=other)
    doses = je.Vaccination(
        efficacy=other, protection="leaky", refusal=share, targeted=False, immunity_days=30
    )
    model = standard(latent_days=2, immunity_days=40, testing=tests, vaccination=doses)
    plan = scale * np.random.default_rng(seed).random((cases.STEPS, 2, 3))
    states = je.simulate(cases.problem(model), plan).states
    np.testing.assert_allclose(states.sum(axis=1) / cases.SIZES[None], 1, rtol=1e-11)
    assert states.min() > -1e-8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Status")
@pytest.mark.thorough
def test_a_joint_plan_is_no_worse_than_two_single_plans_together():
    singles = [
        je.solve(cases.problem(resource)).allocation for resource in ("testing", "vaccination")
    ]
    joint = cases.problem(standard(**_tests(), **_doses()))
    together = je.simulate(joint, np.concatenate(singles, axis=1)).loss
    assert je.solve(joint).loss < together
    assert je.solve(joint, je.PontryaginSweep()).loss < played(joint.model).loss


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: declared([SIR[0], je.Progression("I", "Rr", days=4)]),
            r"transition 2, progression \(I -> Rr\).*'R'",
        ),
        (
            lambda: je.Progression("I", {"R": 0.5, "D": 0.4}, days=4, name="exit"),
            "'exit'.*sum to 0.9",
        ),
        (lambda: je.Progression("I", "R", rate=-1), r"\(I -> R\): rate must be at least 0"),
        (lambda: je.Progression("I", "I", rate=1), r"\(I -> I\).*itself"),
        (
            lambda: declared([*SIR, je.Intervention("x", eligible=["R"], moves={"S": "R"})]),
            "transition 3.*not eligible",
        ),
        (lambda: declared([*SIR, DOSES, DOSES]), "transition 3.*another transition"),
        (
            lambda: declared([je.Infection("S", "I", susceptibility=[1, 2]), SIR[1]]),
            "transition 1.*3 groups",
        ),
        (lambda: declared(SIR[:1]), "No progression leads from 'I'"),
        (lambda: declared(SIR[1:]), "no infection transition"),
    ],
)
def test_an_inconsistent_model_is_refused_by_name(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


DECLARED = """
[model]
compartments = ["S", "I", "R"]
infectious = "I"
transitions = [
  {kind = "infection", from = "S", to = "I"},
  {kind = "progression", from = "I", to = "R", rate = 0.25},
  {kind = "intervention", resource = "vaccination", eligible = ["S"], moves = {S = "R"}},
]
"""


def test_a_model_declared_in_a_scenario(town):
    town.write_text(cases.TOWN.replace("infectious_days = 4", "") + DECLARED)
    loss = je.simulate(je.load_scenario(town).problem, je.Uniform()).loss
    assert loss == approx(played(cases.model("vaccination")).loss)
    for change, message in [
        ({"model.transitions.2.rate": "__import__('os').getpid()"}, "transition 2: unknown column"),
        ({"model.transitions.1.to": "Ii"}, "transition 1.*Did you mean 'I'"),
        ({"vaccination.efficacy": 0.5}, "would be ignored beside"),
    ]:
        with pytest.raises(je.InputError, match=message):
            je.load_scenario(town, change)


def _with_immunity(start, *more, **options):
    transitions = [
        je.Infection("S", "I"),
        je.Progression("I", "R", days=5),
        je.Intervention("vaccination", eligible=["S"], moves={"S": "W"}),
        je.Progression("W", "V", days=10),
        *more,
    ]
    population = je.Population(np.ones((2, 2)) / 2, [500, 500])
    return je.CompartmentModel(
        population, list("SIRWV"), transitions, infectious="I", start=start, **options
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "more", "at_risk"),
    [
        ({"S": 0.4, "V": 0.6}, [], 0.4),
        ({"S": 0.4, "V": 0.6}, [je.Infection("V", "I", susceptibility=0)], 0.4),
        (
            {"S": 0.4, "V": 0.6},
            [je.Infection("V", "I", susceptibility=0.5), je.Progression("V", "S", days=99)],
            0.7,
        ),
        ({"S": 0.4, "R": 0.6}, [je.Infection("R", "I", susceptibility=0.5)], 0.7),
        ({"S": [1, 0], "V": [0, 1]}, [], 0.5),
    ],
)
def test_r0_is_for_nobody_immune_and_day_0_has_its_own_number(start, more, at_risk):
    model = _with_immunity(start, *more, r0=2)
    assert model.beta == approx(2 / 5)
    assert cases.problem(model, initial_infected=0).r_day_0 == approx(2 * at_risk)


def test_a_start_whose_protection_is_not_plain_gets_a_warning():
    transitions = [je.Infection("S", "I"), je.Infection("P", "I", susceptibility=0.5), DOSES]
    with pytest.warns(je.InputWarning, match="start in 'P', 'S'.*give beta"):
        model = je.CompartmentModel(
            je.Population([[1]], [1000]),
            list("SPIR"),
            [*transitions, je.Progression("I", "R", days=5)],
            infectious="I",
            start={"S": 0.5, "P": 0.5},
            r0=1.5,
        )
    assert model.beta == approx(1.5 / (5 * 0.75))
