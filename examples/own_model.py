"""A model with its own vector field and costates, and an objective that is a Python function."""

from typing import ClassVar

import jax
import jax.numpy as jnp

import jaxepi as je

jax.config.update("jax_enable_x64", True)


class Cautious(je.AbstractModel):
    """SIR in which people cut their contacts as infections rise among those they meet."""

    population: je.Population
    beta: jax.Array
    caution: jax.Array
    compartments: ClassVar = ("susceptible", "infectious", "immune")
    resources: ClassVar = ("vaccination",)

    def initial_state(self, infected):
        return jnp.stack([self.population.sizes - infected, infected, 0 * infected])

    def force_of_infection(self, time, state):
        met = self.population.mix(self.population.per_member(state[1]))
        return self.beta * met / (1 + self.caution * met)

    def vector_field(self, time, state, allocation, force):
        infection, recovery, doses = force * state[0], state[1] / 5, allocation[0]
        change = jnp.stack([-infection - doses, infection - recovery, recovery + doses])
        return change, {"infection": infection}

    def eligible(self, state):
        return state[:1]

    # Optional. Without it, every solver uses autodiff.
    def hamiltonian_gradient(self, time, state, allocation, force, costate, prices):
        infection = prices["infection"] + costate[1] - costate[0]
        slope = self.beta * (1 - self.caution * force / self.beta) ** 2
        spread = self.population.per_member(self.population.mix_back(infection * state[0] * slope))
        by_state = jnp.stack([infection * force, spread + (costate[2] - costate[1]) / 5, 0 * force])
        return by_state, (costate[2] - costate[0])[None]


def crowding(time, people, flows, allocation):
    """Squaring prevalence makes a tall peak cost more than a long, low one."""
    return people["infectious"].sum() ** 2 / 1000


population = je.Population.from_degrees({2: 6000, 5: 3000, 15: 1000})
model = Cautious(population, beta=jnp.array(0.06), caution=jnp.array(0.5))
problem = je.Problem(
    model,
    je.Supply(per_day=30, max_rate=0.1),
    initial_infected=10,
    days=150,
    objective=je.Objective(running=crowding),
)
check = je.check_gradients(problem)
solution = je.solve(problem)
print(check)
print(solution.status, "with a peak of", solution.trajectory["infectious"].sum(axis=1).max())
