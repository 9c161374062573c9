"""Speed beside other tools, as ratios within one run. It uses JAX's default device."""

import jax
import numpy as np
import peers
from common import duration, heading, race, reference, row

import jaxepi as je


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, _ = reference("ba100_testing")
    case, plan = peers.Case.of(problem), je.simulate(problem, je.Uniform()).allocation
    rates = np.asarray(plan[:, 0] / problem.model.population.sizes)
    simulate = jax.jit(je.simulate)
    np.testing.assert_allclose(peers.numpy_simulation(case, rates)[0], simulate(problem, plan).loss)
    works = {
        "NumPy loop": lambda: peers.numpy_simulation(case, rates),
        "simulation": lambda: simulate(problem, plan),
        "gradient by costates": lambda: je.loss_and_gradient(problem, plan, "costates"),
        "gradient by autodiff": lambda: je.loss_and_gradient(problem, plan, "autodiff"),
        "solve": lambda: je.solve(problem),
    }
    times = race(*works.values(), rounds=10)
    heading(["work", "time", "simulations"])
    for name, time in zip(works, times, strict=True):
        row(name, duration(time), f"{time / times[1]:.1f}")


if __name__ == "__main__":
    main()
