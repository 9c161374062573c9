"""A made-up outbreak to fit, and its counts by NumPy alone."""

import numpy as np

from . import cases
from .cases import CONTACTS, SIZES

FIT = """
[fit]
data = "counts.csv"
observe = { cases = { flow = "infection", reported = 0.3 } }
size = 20

[fit.priors]
"disease.beta" = { uniform = [0.02, 0.1] }
"disease.infectious_days" = { lognormal = { median = 4, sd = 0.25 } }
"""


def daily_cases(beta, days):
    """Reported infections on each of 30 days, by Heun steps in NumPy, for arrays of parameters."""
    beta, days = (np.asarray(value)[..., None] for value in np.broadcast_arrays(beta, days))

    def field(s, i):
        new = beta * s * ((i / SIZES) @ CONTACTS.T)
        return -new, new - i / days

    s, i, left = 0.998 * SIZES + 0 * beta, 0.002 * SIZES + 0 * beta, []
    for _ in range(61):
        left.append(s.sum(axis=-1))
        first = field(s, i)
        second = field(s + first[0] / 2, i + first[1] / 2)
        s, i = (now + (a + b) / 4 for now, a, b in zip((s, i), first, second, strict=True))
    return -0.3 * np.diff(np.stack(left[::2], axis=-1))


def noisy_cases(seed, beta=0.05, days=4.0):
    random = np.random.default_rng(seed)
    return random.poisson(random.gamma(20, daily_cases(beta, days) / 20)).astype(float)


def write_fit(folder, counts):
    path = cases.write_town(folder)
    path.write_text(cases.TOWN.replace("per_day = 80", "per_day = 80\nstart_day = 30") + FIT)
    (folder / "counts.csv").write_text(
        "day,cases\n" + "".join(f"{d},{n:.0f}\n" for d, n in enumerate(counts))
    )
    return path
