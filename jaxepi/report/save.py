"""Save a solution as the files of `jaxepi plan`."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..io.store.output import write_results
from ..learning.features import AbstractLearnedPolicy
from ..results.plans import plan_csv
from ..results.policies import policy_bytes
from ..results.record import Record, record_of
from ..solvers.result import Result
from .charts import plan_charts
from .page import report_html
from .svg import side_by_side

if TYPE_CHECKING:
    from ..scenario.load import Scenario

RESULT_FILES = ("summary.json", "plan.csv", "result.nc", "report.html", "plan.svg", "policy.npz")


def save_result(
    solution: Result,
    folder: str | os.PathLike[str],
    *,
    scenario: "Scenario | None" = None,
    force: bool = False,
) -> None:
    """Write the files of `jaxepi plan`, all of them or none.

    Args:
        solution: What to save.
        folder: Where. Results that jaxepi wrote there before are replaced, if unedited.
        scenario: The scenario behind the solution, to be recorded with it.
        force: Replace files even if they were edited or are not from jaxepi.
    """
    save_record(record_of(solution), solution, Path(folder), scenario, (), force)


def save_record(
    record: Record,
    solution: Result,
    folder: Path,
    scenario: "Scenario | None",
    warnings: Sequence[str],
    force: bool,
) -> dict[str, Any]:
    summary: dict[str, Any] = record.summary | {
        "warnings": list(dict.fromkeys([*warnings, *record.summary["warnings"]]))
    }
    if scenario is not None:
        settings = scenario.settings
        seed = settings["solver"].get("seed", 0)
        summary |= {"notes": list(scenario.notes), "scenario": settings, "seed": seed}
    record = dataclasses.replace(record, summary=summary)
    learned = isinstance(solution.policy, AbstractLearnedPolicy)
    files = {
        "result.nc": record.to_netcdf(),
        "plan.csv": plan_csv(
            record.daily, record.names("resource"), record.names("group")
        ).encode(),
        "report.html": report_html(record).encode(),
        "plan.svg": side_by_side(plan_charts(record)).encode(),
        # A policy left by an earlier run would not belong to this plan, so None removes it.
        "policy.npz": policy_bytes(solution.policy) if learned else None,
        "summary.json": json.dumps(summary, indent=2).encode() + b"\n",
    }
    write_results(folder, files, force)
    return summary
