"""A solver of your own: the Frank-Wolfe method, whose linear step is sort-and-fill."""

from typing import ClassVar

import jax
import jax.numpy as jnp

import jaxepi as je

jax.config.update("jax_enable_x64", True)


class Greedy(je.AbstractPolicy):
    """At each step, fill the groups in which a unit is worth most."""

    value: jax.Array

    def allocate(self, problem, observation, memory):
        limits, value = observation.feasible, self.value[observation.info.number]
        return je.sort_and_fill(value, limits.lower, limits.upper, limits.budget), memory


class FrankWolfe(je.AbstractSolver):
    """It suits limits that do not move with the epidemic, such as a daily budget of tests."""

    name: ClassVar = "frank-wolfe"
    max_iterations: int = 500
    tolerance: float = 1e-3

    def init(self, problem):
        return je.simulate(problem, je.Uniform()).allocation

    def step(self, problem, plan, iteration):
        loss, gradient = je.loss_and_gradient(problem, plan)
        vertex = je.simulate(problem, Greedy(-gradient)).allocation
        converged = jnp.sum(gradient * (plan - vertex)) <= self.tolerance * loss
        step_size = jnp.where(converged, 0.0, 2 / (iteration.astype(float) + 2))
        return plan + step_size * (vertex - plan), loss, converged

    def finish(self, problem, plan):
        return plan


population = je.Population.from_degrees({2: 6000, 5: 3000, 15: 1000})
model = je.TestingModel(population, r0=2.5, infectious_days=7)
problem = je.Problem(model, je.Supply(300, max_rate=0.4), initial_infected=10, days=120, step=1)
solution = je.solve(problem, FrankWolfe())
print(solution.status, "after", solution.iterations, "iterations, with a loss of", solution.loss)
