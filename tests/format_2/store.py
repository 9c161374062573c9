"""How the stored files of this folder were made from its scenarios, by jaxepi at commit d3fc94c.

They stand for what users have on disk, so they are never made again. The script is a record, and
a pattern for the next format. It runs inside the folder, so that no file names a machine's path:

    PYTHONPATH=CLONE_OF_THE_RELEASE python -P store.py
"""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np

import jaxepi as je
from jaxepi.cli.app import app

INTERRUPTED = Path("interrupted")
Q_LEARNING = {
    "solver.name": "q-learning",
    "solver.episodes": 4,
    "solver.width": 4,
    "solver.depth": 1,
    "solver.memory": 2,
    "solver.environments": 1,
    "solver.updates": 10,
    "solver.target_refresh": 10,
}
# The scenario, the changes to it, and the fewest iterations before the interruption.
SOLVES = {
    "interior-point": ("limit.toml", {}, 5),
    "projected-gradient-history": ("town.toml", {}, 2),
    "projected-gradient-draws": ("periods.toml", {}, 2),
    "pontryagin": ("town.toml", {"solver.name": "pontryagin"}, 1),
    "neural": ("distancing.toml", {}, 5),
    "q-learning": ("town.toml", Q_LEARNING, 2),
}


def command(line):
    app(line.split(), standalone_mode=False)


def interrupted(function, *arguments, after, **options):
    """Press Ctrl-C at the first report of `after` or more done, and return how many that was."""
    reports = []

    def progress(done, *_):
        reports.append(done)
        if done >= after:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        function(*arguments, progress=progress, **options)
        raise RuntimeError(f"It ended before the interruption, having reported {reports}.")
    return reports[-1]


def store_fit():
    checkpoint = je.Checkpoint(INTERRUPTED / "fit.npz", seconds=0)
    # This is past the warm-up, so the checkpoint holds draws.
    done = interrupted(je.fit, "town.toml", checkpoint=checkpoint, after=65)
    command("fit town.toml --out fit")
    return {"done": done}


def store_solve(name, path, overrides, after):
    scenario = je.load_scenario(path, overrides)
    task = scenario.problem, scenario.solver
    checkpoint = je.Checkpoint(INTERRUPTED / f"{name}.npz", seconds=0)
    done = interrupted(je.solve, *task, checkpoint=checkpoint, after=after)
    solution = je.solve(*task)
    assert done < len(solution.history)
    if name in ("neural", "q-learning"):
        je.save_policy(solution.policy, f"{name}.npz")
    return {
        "scenario": path,
        "overrides": overrides,
        "solver": solution.solver,
        "status": str(solution.status),
        "done": done,
        "history": np.asarray(solution.history).tolist(),
        "loss": float(solution.loss),
    }


def store_sweep(name, path, grid, **options):
    options |= {"batch_size": 1, "threads": 1}
    done = interrupted(je.sweep, path, grid, out=INTERRUPTED / name, after=2, **options)
    losses = je.sweep(path, grid, **options)["loss"]
    return {"scenario": path, "grid": grid, "done": done, "losses": losses.values.tolist()}


def main():
    print("Storing with", je.__file__)
    jax.config.update("jax_enable_x64", True)
    INTERRUPTED.mkdir()
    reached = {"fit": store_fit()}
    for name, case in SOLVES.items():
        reached[name] = store_solve(name, *case)
    command("plan limit.toml --out plan")
    command("plan people.toml --out list")
    stocks = {"testing.stock": [6000, 9000, 12_000, 15_000]}
    reached["sweep"] = store_sweep("sweep", "town.toml", stocks)
    doses = {"vaccination.per_day": [60, 80, 100, 120]}
    policy = je.load_policy("neural.npz")
    reached["scoring"] = store_sweep(
        "scoring", "distancing.toml", doses, plan=policy, optimise=False
    )
    (INTERRUPTED / "checkpoints.json").write_text(json.dumps(reached, indent=1) + "\n")


if __name__ == "__main__":
    main()
