"""The winter case in plain NumPy, for many plans at once. It shares nothing with the package."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# The best known loss is for 140 days alone, so the tests use the examples without their run-out.
_COPY = tempfile.TemporaryDirectory(prefix="jaxepi-winter-")
FOLDER = shutil.copytree(Path(__file__).parents[1] / "examples/winter", Path(_COPY.name, "winter"))
for scenario in FOLDER.glob("*.toml"):
    scenario.write_text(re.sub("run_out_days = .*\n", "", scenario.read_text()))
PATH = FOLDER / "winter.toml"
BEST_KNOWN = 0.001645644
GROUPS = pd.read_csv(FOLDER / "groups.csv", index_col=0)
HOME, SCHOOL, OUTSIDE = (
    pd.read_csv(FOLDER / f"{name}.csv", index_col=0).to_numpy()
    for name in ("home", "school", "outside")
)
SIZES, SEVERE, FATAL = (GROUPS[name].to_numpy() for name in ("size", "hospitalised", "fatal"))


def run(doses, strength, beta=0.03, stay=9):
    """The loss, and the beds after each step. Plans are (..., step, 2, 4) and (..., step, 2).

    `beta` may be a function of the day, with a value for each plan.
    """

    def field(day, x, u, a):
        s, e, i, h = x
        met = i / SIZES
        met = (
            met @ HOME.T
            + (1 - a[..., :1]) * (met @ SCHOOL.T)
            + (1 - a[..., 1:]) * (met @ OUTSIDE.T)
        )
        rate = beta(day)[:, None] if callable(beta) else beta
        new = rate * np.interp(day, [0, 56, 140], [1, 1.2, 0.9]) * met * s
        protected = 0.9 * u[..., 0, :] + 0.6 * u[..., 1, :]
        change = [-new - protected, new - e / 3, e / 3 - i / 5, SEVERE * i / 5 - h / stay]
        return np.array(change), (FATAL * h / stay).sum(axis=-1) / SIZES.sum()

    now = GROUPS.filter(like="_now").to_numpy().T
    x = np.array([row + 0.0 * doses[..., 0, 0, :] for row in (SIZES - now.sum(axis=0), *now[:3])])
    loss, beds = 0.5 * (strength**2 @ [6e-5, 2e-4]).sum(axis=-1), []
    for n in range(doses.shape[-3]):
        given = doses[..., n, :, :], strength[..., n, :]
        first, early = field(n / 2, x, *given)
        second, late = field(n / 2 + 0.5, x + first / 2, *given)
        x, loss = x + (first + second) / 4, loss + (early + late) / 4
        beds.append(x[3].sum(axis=-1))
    return loss, np.stack(beds, axis=-1)


def check_supplies(doses, strength):
    """Fail unless a plan keeps every limit of the scenario, and holds for a week at a time."""
    totals = doses.sum(axis=2)
    assert min(doses.min(), strength.min()) >= 0
    assert totals[:, 0].max() <= 700 + 1e-9
    assert totals[:, 1].sum() / 2 <= 50_000 + 1e-7
    assert totals.sum(axis=1).max() <= 1500 + 1e-9
    assert not doses[:, 0, 0].any()
    assert not doses[:, 1, :2].any()
    assert (strength <= [0.9, 0.7]).all()
    for values in (doses, strength):
        np.testing.assert_allclose(values, values[::14].repeat(14, axis=0), rtol=1e-6, atol=1e-9)
