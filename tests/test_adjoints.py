import jax
import numpy as np
import pytest

import jaxepi as je

from . import cases


@pytest.mark.parametrize("resource", ["testing", "vaccination"])
def test_both_adjoints_equal_reverse_mode_through_the_integrator(resource):
    objective = je.Objective(
        flows={"infection": [1, 2, 5], "recovery": 0.3, resource: 0.1},
        days_in={"infectious": 0.2},
        unit_costs={resource: 0.01},
        final=lambda people: people["infectious"] ** 2,
    )
    problem = cases.problem(resource, discount=0.97, objective=objective)
    plan = np.random.default_rng(0).random((cases.STEPS, 1, 3))
    expected = jax.grad(lambda plan: je.simulate(problem, plan).loss)(plan)
    for adjoint in ("costates", "autodiff"):
        _, gradient = je.loss_and_gradient(problem, plan, adjoint)
        assert np.abs(gradient - expected).max() < 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize("resource", ["testing", "vaccination"])
def test_check_gradients_passes_the_papers_models(resource):
    check = je.check_gradients(cases.problem(resource))
    assert check.passed
    assert check.relative_error < 1e-13
    assert check.finite_difference_error < 1e-7


class ForgetsIsolatedSpread(je.TestingModel):
    def hamiltonian_gradient(self, time, state, allocation, force, costate, prices):
        right = super().hamiltonian_gradient(time, state, allocation, force, costate, prices)
        return right[0].at[2].set(-costate[2] / self.infectious_days), right[1]


def test_check_gradients_catches_a_wrong_costate():
    model = ForgetsIsolatedSpread(cases.population(), r0=2.5, infectious_days=4)
    check = je.check_gradients(cases.problem(model))
    assert not check.passed
    assert check.relative_error > 0.01
    assert check.finite_difference_error < 1e-7
