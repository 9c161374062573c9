"""An SEIR epidemic with a drift, in NumPy alone, and a scenario that can be fitted to it."""

import datetime

import numpy as np

PEOPLE = 1_000_000
START = datetime.date(2030, 11, 3)  # A Sunday, so that weeks end on Saturdays.
SCENARIO = """
[population]
groups = "places.csv"
mixing = "none"

[disease]
r0 = 1.3
initial_infected = 500
drift = { sd = 0.06, keep = 0.8 }

[model]
compartments = ["S", "E", "I", "R"]
infectious = ["I"]
seed = { E = 0.4, I = 0.6 }
transitions = [
  { kind = "infection", from = "S", to = "E" },
  { kind = "progression", from = "E", to = "I", days = 2 },
  { kind = "progression", from = "I", to = "R", days = 3 },
]

[[constraints]]
people_in = "I"
at_most = 12_000

[time]
days = 84
step = 1
start_date = 2030-11-03

[fit]
data = "counts.csv"
observe = { admissions = { flow = "E->I", reported = 0.1 } }
dated = "end"
size = 100
draws = 256

[fit.priors]
"disease.r0" = { lognormal = { median = 1.3, sd = 0.05 } }
"""


def path(random, knots, sd, keep=0.8):
    """Log transmission at day 0 and each week after."""
    levels = [np.zeros(np.shape(sd))]
    for _ in range(knots):
        levels.append(keep * levels[-1] + sd * random.standard_normal(np.shape(sd)))
    return np.array(levels)


def epidemic(r0, knots, infected=500.0, people=PEOPLE):
    """By day: onsets, infections, and the infectious at its start. Knots are the first axis."""

    def field(day, s, e, i):
        week, rest = divmod(day / 7, 1)
        level = knots[int(week)] * (1 - rest) + knots[min(int(week) + 1, len(knots) - 1)] * rest
        new = r0 / 3 * np.exp(level) * s * i / people
        return np.array([-new, new - e / 2, e / 2 - i / 3]), np.array([e / 2, new])

    state = np.array([people - infected, 0.4 * infected, 0.6 * infected])
    state = np.array([each + 0 * knots[0] * r0 for each in state])
    rows = []
    for day in range(7 * (len(knots) - 1)):
        first, early = field(day, *state)
        second, late = field(day + 1, *(state + first))
        rows.append([*(early + late) / 2, state[2]])
        state = state + (first + second) / 2
    return np.moveaxis(rows, 1, 0)


def weekly(onsets):
    return 0.1 * onsets.reshape(-1, 7, *onsets.shape[1:]).sum(axis=1)


def noisy(random, means, size=100):
    return random.poisson(random.gamma(size, means / size)).astype(float)


def saturday(week):
    return START + datetime.timedelta(7 * week + 6)


def write(folder, counts):
    """The scenario of one town, with weekly counts."""
    (folder / "places.csv").write_text(f"place,people\ntown,{PEOPLE}\n")
    rows = [f"{saturday(week)},{count:.0f}\n" for week, count in enumerate(counts)]
    (folder / "counts.csv").write_text("date,admissions\n" + "".join(rows))
    (folder / "town.toml").write_text(SCENARIO)
    return folder / "town.toml"


def some_counts(weeks, seed=0):
    random = np.random.default_rng(seed)
    return noisy(random, weekly(epidemic(1.3, path(random, weeks, 0.06))[0]))
