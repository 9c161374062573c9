"""Derivatives of optimal losses, and of everything with a custom rule, to second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxepi as je
from jaxepi.control.limits.allocator import FeasibleSet, project
from jaxepi.learning.feedback import soft_fill
from jaxepi.solvers.rules import stacked

from . import cases
from .cases import approx

# The error of a derivative goes by the root of the gap, and some here all but vanish.
TIGHT = je.ProjectedGradient(tolerance=1e-8, restarts=0)
POINT = {"r0": 2.5, "days": 4.0, "infected": 20.0, "max_rate": 0.1, "start_day": 2.2}
SUPPLIES = {
    "doses a day": ("vaccination", {"per_day": 80.0, "min_rate": 0.002}),
    "tests a day": ("testing", {"per_day": 500.0, "min_rate": 0.002}),
    "a stock of tests": ("testing", {"stock": 9000.0, "per_day": 700.0, "min_rate": 0.002}),
    "a stock of doses": ("vaccination", {"stock": 2000.0, "per_day": 153.0, "min_rate": 0.002}),
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


def build(resource, values):
    values = dict(values)
    model = cases.model(resource, r0=values.pop("r0"), infectious_days=values.pop("days"))
    infected = values.pop("infected")
    return cases.problem(model, je.Supply(**values), initial_infected=infected)


@pytest.mark.parametrize("case", SUPPLIES)
@pytest.mark.slow
@pytest.mark.thorough
def test_the_optimal_loss_has_the_derivative_that_solving_again_shows(case):
    resource, supply = SUPPLIES[case]
    point = POINT | supply

    def loss(values):
        return je.solve(build(resource, values), TIGHT).loss

    solved = jax.jit(jax.value_and_grad(loss))  # One program serves for both.
    _, gradient = solved(point)
    # Doses switch off at a step, which gives the optimal loss kinks under 1% apart.
    nudge = 1e-4 if resource == "vaccination" else 5e-3
    for name, value in point.items():
        up, down = (solved(point | {name: value * by})[0] for by in (1 + nudge, 1 - nudge))
        assert gradient[name] == approx((up - down) / (2 * nudge * value), rel=0.01, abs=1e-9), name


@pytest.mark.slow
@pytest.mark.thorough
def test_either_mode_works_with_or_without_jit_and_what_has_no_derivative_says_so():
    def solved(r0):
        return je.solve(cases.problem(cases.model("vaccination", r0=r0)))

    def loss(r0):
        return solved(r0).loss

    slope = (loss(2.51) - loss(2.49)) / 0.02
    assert jax.grad(loss)(2.5) == approx(slope, rel=0.01)
    assert jax.jacfwd(loss)(2.5) == approx(slope, rel=0.01)
    assert jax.grad(jax.jit(loss))(2.5) == approx(slope, rel=0.01)
    assert jax.vmap(jax.grad(loss))(jnp.array([2.0, 2.5]))[1] == approx(slope, rel=0.01)
    for twice in (jax.hessian(loss), jax.grad(jax.grad(loss)), jax.jacfwd(jax.jacfwd(loss))):
        with pytest.raises(je.InputError, match="first derivatives only"):
            jax.eval_shape(twice, 2.5)
    with pytest.raises(RuntimeError, match="only the loss has a derivative"):
        jax.eval_shape(jax.grad(lambda r0: solved(r0).infected_fraction), 2.5)


def test_a_solve_by_a_fixed_rule_has_the_rules_own_derivatives():
    def infected(run, per_day):
        problem = cases.problem("testing", cases.supply("testing", per_day=per_day))
        return run(problem, je.Uniform()).infected_fraction

    slope = jax.grad(infected, argnums=1)
    assert slope(je.solve, 600.0) < -1e-6
    assert slope(je.solve, 600.0) == approx(slope(je.simulate, 600.0), rel=1e-9)


def second_order(function, *point, eps=1e-4):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        check_grads(jax.jit(function), point, order=2, eps=eps, atol=1e-7, rtol=1e-3)


def test_beta_from_r0_has_the_hessian_by_contacts_that_numpys_eigenvalues_give():
    def beta(contacts):
        population = je.Population(contacts, cases.SIZES)
        return je.VaccinationModel(population, r0=2.5, infectious_days=4).beta

    def along(t):
        return 2.5 / 4 / np.abs(np.linalg.eigvals(cases.CONTACTS + t * way)).max()

    way = np.random.default_rng(0).normal(size=(3, 3))
    expected = (along(1e-3) - 2 * along(0) + along(-1e-3)) / 1e-6
    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            hessian = jax.jit(outer(inner(beta)))(cases.CONTACTS)
            assert np.einsum("ijkl,ij,kl", hessian, way, way) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("fill", [soft_fill, lambda *given: project(*given, jnp.array(0.0))[0]])
@pytest.mark.parametrize("budget", [1.3, 30.0])
@pytest.mark.slow
@pytest.mark.thorough
def test_the_two_smooth_allocators_are_right_to_second_order(fill, budget):
    random = np.random.default_rng(1)
    parts = 1 + random.random(5), 0.1 * random.random(5), 0.4 + random.random(5), budget
    second_order(fill, jnp.array(random.random(5)), FeasibleSet(*map(jnp.array, parts)), eps=1e-3)


def town_with(contact):
    """The model, with this many contacts among the young."""
    contacts = jnp.asarray(cases.CONTACTS).at[0, 0].set(contact)
    population = je.Population(contacts, cases.SIZES, cases.LABELS)
    return je.VaccinationModel(population, r0=2.5, infectious_days=4)


def with_derivative(function, mode):
    """A function of a number that returns a vector, with the derivative of its last entry added."""

    def last(point, *rest):
        figures = function(point, *rest)
        return figures[-1], figures

    def extended(point, *rest):
        slope, figures = mode(last, has_aux=True)(point, *rest)
        return jnp.append(figures, slope)

    return extended


def check_orders(loss, modes, *arguments):
    """Each derivative by the contact, the innermost first, against differences of the last."""

    def figures(*given):
        return loss(*given)[None]

    for mode in modes:
        figures = with_derivative(figures, mode)
    figures = jax.jit(figures)
    for rest in arguments or [()]:
        at, above, below = (np.asarray(figures(9.0 + by, *rest)) for by in (0.0, 1e-5, -1e-5))
        assert np.all(at != 0)
        assert at[1:] == approx((above - below)[:-1] / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    "modes", [(jax.grad, jax.grad), cases.slow((jax.jacfwd, jax.grad, jax.jacfwd))]
)
def test_a_rule_has_higher_derivatives_by_a_contact(modes):
    def loss(contact):
        return je.simulate(cases.problem(town_with(contact)), je.Uniform()).loss

    check_orders(loss, modes)


RULES = (
    je.NoIntervention(),
    je.Uniform(),
    je.Uniform(share="size"),
    je.MostContactsFirst(),
    je.MostAtRiskFirst(),
    je.Priority(["old", ["young", "adult"]]),
    je.Threshold(switch_on=30, switch_off=10, strength=0.8),
)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [(jax.grad, jax.grad), (jax.jacfwd, jax.jacfwd)])
def test_every_rule_has_second_derivatives_under_every_kind_of_limit(modes):
    def loss(contact, number):
        # The limits move with the contact, so that their derivatives count too.
        more = contact / 9
        limits = {"stock": 2510 * more, "max_rate": 0.02, "max_amount": 47 * more, "start_day": 5}
        problem = cases.problem(
            town_with(contact),
            je.Supply(80 * more * np.repeat([1, 0.8], 30), **limits),
            decision_days=5,
            measures={"masks": je.Measure(max_strength=0.5, total=3 * more)},
            capacities={"clinics": je.Capacity(["vaccination"], 70 * more)},
            constraints=[je.Limit(flow="infection", at_most=100)],
        )
        rules = stacked([rule.prepare(problem) for rule in RULES])
        return je.simulate(problem, jax.tree.map(lambda part: part[number], rules)).loss

    check_orders(loss, modes, *((number,) for number in range(len(RULES))))


@pytest.mark.slow
@pytest.mark.thorough
def test_the_reserve_for_minimum_rates_has_second_derivatives():
    def loss(contact):
        supply = cases.supply("vaccination", stock=1510, min_rate=0.003)
        return je.simulate(cases.problem(town_with(contact), supply), je.MostContactsFirst()).loss

    check_orders(loss, (jax.grad, jax.jacfwd))  # Each order of modes takes long to compile here.


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["autodiff", "costates"])
@pytest.mark.thorough
def test_gradients_are_right_to_second_order(adjoint):
    def figure(scale, r0, doses):
        population = je.Population(scale * cases.CONTACTS, cases.SIZES)
        model = je.VaccinationModel(population, r0=r0, infectious_days=4)
        problem = cases.problem(model, cases.supply("vaccination", per_day=80 * doses), step=1)
        return 1e3 * je.loss_and_gradient(problem, 10 * doses, adjoint)[1].sum()

    second_order(figure, jnp.ones((3, 3)), jnp.array(2.0), jnp.array(1.0), eps=1e-5)
