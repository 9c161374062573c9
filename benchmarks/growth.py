"""The part of `speed.py` that makes a job ten times as large, each way in turn."""

import tempfile
from pathlib import Path

from common import duration, in_own_process, row
from country import write_country

# The iterations are fixed, so there is no coarse solve, and the tolerance is out of reach.
# The solve that is timed is the second, which compiles nothing.
SCRIPT = """
import warnings
warnings.simplefilter("ignore")
problem = je.load_scenario({path!r}, {changes!r}).problem
solver = je.ProjectedGradient(max_iterations=10, restarts=0, coarsen=1, tolerance=1e-12)
work = lambda: je.solve(problem, solver)
work()
"""


def _measured(regions: int = 100, days: int = 180, draws: int = 4) -> tuple[float, float]:
    changes = {
        "time.days": days,
        "uncertainty.count": draws,
        "uncertainty.ranges": {"disease.r0": {"uniform": [1.5, 1.7]}},
    }
    with tempfile.TemporaryDirectory() as folder:
        path = write_country(Path(folder), regions, step=1)
        return in_own_process(SCRIPT.format(path=str(path), changes=changes))


def growth() -> None:
    taken, memory = _measured()
    for name, change in {"regions": 1000, "days": 1800, "draws": 40}.items():
        longer, more = _measured(**{name: change})
        row(
            f"10 iterations with ten times the {name}",
            f"{duration(longer)}, {more:.2f} GB",
            "900 groups, 180 days, 4 draws",
            f"{duration(taken)}, {memory:.2f} GB",
            f"{longer / taken:.1f}× the time, {more / memory:.1f}× the memory",
            "at most 10×",
        )
