"""The learned controllers on the paper's reinforcement-learning cases, over five seeds.

A score is the share closed of the distance from uniform allocation to the best plan known.
Name the parts to run, or none for all: scores, greedy, large, range.
"""

import itertools
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import heading, reference, row, scenario_path

import jaxepi as je
from jaxepi.control.lowered.future import Future

CASES = ["ba20_testing", "sbm20_testing", "ba20_vaccination", "sbm20_vaccination"]
COLUMNS = ["case", "method", "score", "last round", "untrained", "seeds that improve", "slowest"]
METHODS = {
    "Q-learning": je.QLearning,
    "paper's preset": je.QLearning.paper,
    "neural": je.NeuralControl,
}


def score(loss: float, known: dict[str, float]) -> float:
    return float((known["uniform"] - loss) / (known["uniform"] - known["best_known"]))


def train(name: str, method: str, seeds: int) -> None:
    problem, known = reference(name)
    trained, last, untrained, times = [], [], [], []
    for seed in range(seeds):
        started = time.perf_counter()
        solution = je.solve(problem, METHODS[method](seed=seed))
        times.append(time.perf_counter() - started)
        trained.append(score(solution.loss, known))
        last.append(score(solution.history[-1], known))
        untrained.append(score(solution.history[0], known))
    better = sum(after > before for after, before in zip(trained, untrained, strict=True))
    spans = (f"{100 * min(s):.1f} to {100 * max(s):.1f}" for s in (trained, last, untrained))
    row(name, method, *spans, f"{better} of {seeds}", f"{max(times):.0f} s")


def scores() -> None:
    heading(COLUMNS)
    for method, name in itertools.product(METHODS, CASES):
        train(name, method, seeds=5)


def large() -> None:
    heading(COLUMNS)
    train("ba100_testing", "Q-learning", seeds=1)


@eqx.filter_jit
def greedy_regret(problem: je.Problem, policy: eqx.Module) -> tuple[jax.Array, jax.Array]:
    """At each step, the greedy corner's Q above the best corner's, and the range over corners."""
    groups = len(problem.model.population.labels)
    orders = np.array(list(itertools.permutations(range(1, groups + 1))), float)
    # Every order of service, stopped after any number of groups, is every corner.
    priorities = jnp.concatenate([orders - served - 0.5 for served in range(groups + 1)])[:, None]
    priorities = jax.lax.optimization_barrier(priorities)
    states = je.simulate(problem, policy).states[:-1]

    def at_step(given: tuple) -> tuple[jax.Array, jax.Array]:
        observation = Future.from_day_zero(problem).observe(*given, jnp.zeros(1))
        every = jax.vmap(lambda p: policy.q(problem, observation, observation.feasible.vertex(p)))(
            priorities
        )
        chosen = policy.q(
            problem,
            observation,
            observation.feasible.vertex(policy.priorities(problem, observation)),
        )
        return jnp.maximum(chosen - every.min(), 0.0), every.max() - every.min()

    return jax.lax.map(at_step, (Future.from_day_zero(problem).infos, states))


def greedy() -> None:
    heading(
        ["model, six groups", "steps with the best corner", "Q lost, of the range over corners"]
    )
    population = je.Population.from_degrees({1: 4000, 2: 3000, 4: 1500, 8: 900, 16: 450, 32: 150})
    for kind, per_day in ((je.TestingModel, 300), (je.VaccinationModel, 60)):
        model = kind(population, r0=3, infectious_days=10)
        problem = je.Problem(
            model, je.Supply(per_day, max_rate=0.3), initial_infected=5, days=100, step=1
        )
        lost, span = greedy_regret(problem, je.solve(problem, je.QLearning()).policy)
        row(kind.__name__, f"{np.mean(lost <= 1e-9 * span):.0%}", f"{lost.sum() / span.sum():.2%}")


def over_a_range() -> None:
    """Train on R0 from 3 to 6 and 0.01 to 10 first cases; test on 50 fresh draws."""
    heading(["case", "outbreaks won", "policy above optimum", "middle plan above optimum"])
    random = np.random.default_rng(12345)
    for name in CASES[:2]:
        scenario = je.load_scenario(scenario_path(name))

        def outbreak(r0: float, infected: float, scenario: je.Scenario = scenario) -> je.Problem:
            return scenario.replace(
                {"disease.r0": r0, "disease.initial_infected": infected}
            ).problem

        middle = outbreak(4.5, 0.1**0.5)
        plan = je.solve(middle).allocation
        policy = je.solve(
            middle, je.NeuralControl(r0_range=(3, 6), infected_range=(0.01, 10))
        ).policy
        tests = [outbreak(random.uniform(3, 6), 10 ** random.uniform(-2, 1)) for _ in range(50)]
        losses = np.array([[je.simulate(p, way).loss for way in (policy, plan)] for p in tests])
        excess = losses / np.array([[je.solve(p).loss] for p in tests]) - 1
        row(
            name,
            f"{np.sum(excess[:, 0] < excess[:, 1])} of 50",
            *(f"{x:.2%}" for x in excess.mean(axis=0)),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"scores": scores, "greedy": greedy, "large": large, "range": over_a_range}
    for part in sys.argv[1:] or parts:
        parts[part]()
