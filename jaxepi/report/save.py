"""Save a solution as the files of `jaxepi plan`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.output import write_results
from ..io.policies import policy_bytes
from ..io.scenario import Scenario
from ..io.summary import run_baselines, summarise
from ..learning.features import AbstractLearnedPolicy
from ..solvers.solution import Solution

RESULT_FILES = ("summary.json", "plan.csv", "result.nc", "plan.png", "policy.npz")


def save_result(
    solution: Solution,
    folder: str | os.PathLike[str],
    *,
    scenario: Scenario | None = None,
    warnings: Sequence[str] = (),
    force: bool = False,
) -> dict[str, Any]:
    """Write the files of `jaxepi plan`, all of them or none, and return the summary.

    Args:
        solution: What to save.
        folder: Where. Results that jaxepi wrote there before are replaced, if unedited.
        scenario: The scenario behind the solution, to be recorded with it.
        warnings: Further warnings to record.
        force: Replace files even if they were edited or are not from jaxepi.
    """
    from ..io.dataset import to_dataset
    from ..io.results import result_files
    from .figures import plan_figure, png_bytes

    baselines = run_baselines(solution.problem)
    summary = summarise(solution, baselines)
    summary["warnings"] = list(dict.fromkeys([*warnings, *summary["warnings"]]))
    if scenario is not None:
        settings = scenario.settings
        seed = settings["solver"].get("seed", 0)
        summary |= {"notes": list(scenario.notes), "scenario": settings, "seed": seed}
    dataset = to_dataset(solution, baselines, summary)
    files = {"plan.png": png_bytes(plan_figure(dataset)), **result_files(dataset)}
    # A policy left by an earlier run would not belong to this plan.
    learned = isinstance(solution.policy, AbstractLearnedPolicy)
    policy = policy_bytes(solution.policy) if learned else None
    write_results(Path(folder), {**files, "policy.npz": policy}, force)
    return summary
