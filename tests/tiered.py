"""Tiers and trigger rules in plain NumPy, many runs at once. Nothing is shared with the package."""

import itertools

import numpy as np

from .winter import FATAL, GROUPS, HOME, OUTSIDE, SCHOOL, SEVERE, SIZES

# Schools and distancing in each tier of examples/winter/tiers.toml.
LEVELS = np.array([[0, 0], [0, 0.2], [0.4, 0.35], [0.9, 0.7]])
NAMES = "open", "caution", "restrict", "close"
BEST_CALENDAR = [0, 0, 2, 2, 2, 1, 1, 0, 0, 0]
BEST_OF_CALENDARS = 0.00215229
BEST_OF_RULES = 0.004861


def winter(choose, runs, beta=lambda day: 0.03, stay=9.0):
    """The losses, the peaks and the tiers by day. `choose` sees the admissions of earlier days."""
    stay = np.reshape(stay, (-1, 1))
    doses = np.array([0, 0, 0, 700.0])

    def field(day, x, a):
        s, e, i, h = x
        met = i / SIZES
        met = met @ HOME.T + (1 - a[:, :1]) * (met @ SCHOOL.T) + (1 - a[:, 1:]) * (met @ OUTSIDE.T)
        new = np.reshape(beta(day), (-1, 1)) * np.interp(day, [0, 56, 140], [1, 1.2, 0.9]) * met * s
        change = [-new - 0.9 * doses, new - e / 3, e / 3 - i / 5, SEVERE * i / 5 - h / stay]
        return np.array(change), (FATAL * h / stay).sum(axis=1), (SEVERE * i / 5).sum(axis=1)

    now = GROUPS.filter(like="_now").to_numpy().T
    x = np.array([np.tile(row, (runs, 1)) for row in (SIZES - now.sum(axis=0), *now[:3])], float)
    loss, peak, tiers = np.zeros(runs), np.zeros(runs), []
    admitted = [(SEVERE * x[2] / 5).sum(axis=1)] * 30  # Before day 0, as on it.
    for day in range(140):
        tiers.append(choose(day, admitted))
        a = LEVELS[tiers[-1]]
        first, early, came = field(day, x, a)
        second, late, later = field(day + 1, x + first, a)
        x = x + (first + second) / 2
        loss += (early + late) / 2 / SIZES.sum() + a**2 @ [6e-5, 2e-4]
        peak = np.maximum(peak, x[3].sum(axis=1))
        admitted.append((came + later) / 2)
    return loss, peak, np.array(tiers).T


def calendars(tiers):
    tiers = np.atleast_2d(tiers)
    return winter(lambda day, _: tiers[:, day // 14], len(tiers))


def rule(enter_at, leave_below, runs, seed=None):
    """That of triggers.toml, in futures of its own. With no seed, nothing is random."""
    random = np.random.default_rng(seed or 0)
    spread = 0.0 if seed is None else 1.0
    beta = np.exp(-3.5066 + spread * 0.05 * random.standard_normal(runs))
    stay = np.exp(2.1972 + spread * 0.1 * random.standard_normal(runs))
    knots = np.cumsum(spread * 0.05 * random.standard_normal((21, runs)), axis=0)
    knots = np.vstack([np.zeros(runs), knots])
    tier, since = np.zeros(runs, int), np.zeros(runs)

    def transmission(day):
        week, days = divmod(day, 7)
        return beta * np.exp(knots[week] + days / 7 * (knots[week + 1] - knots[week]))

    def choose(day, admitted):
        nonlocal tier, since
        if day % 7 == 0:
            week = np.sum(admitted[-10:-3], axis=0)
            seen = (week if seed is None else random.poisson(week)) / 7
            reached = (seen[:, None] >= np.array(enter_at)).sum(axis=1)
            leaves = (tier > 0) & (seen < np.append(0, leave_below)[tier]) & (day - since >= 14)
            chosen = np.where(reached > tier, reached, tier - leaves)
            tier, since = chosen, np.where(chosen == tier, since, day)
        return tier

    return winter(choose, runs, transmission, stay)


SIR = """
population = { groups = "groups.csv", contacts = "contacts.csv" }
disease = { beta = 0.5, infectious_days = 5, initial_infected = 10 }
measures.distancing = {}
tiers.levels = [{ name = "open" }, { name = "close", strengths = { distancing = 0.5 } }]
triggers.watch = { flow = "infection", noise = "none" }
objective = { flows = { infection = 1 }, unit_costs = { distancing = 0.01 } }
time = { days = 40, step = 1, decision_days = 10 }
"""


def sir(strengths, beta, days_each):
    """1,000 people, 10 of them infectious for 5 days: those infected, and the peak."""
    s, i = np.full(len(strengths), 990.0), np.full(len(strengths), 10.0)
    peak = 0 * i
    for a in np.repeat(strengths, days_each, axis=1).T:
        first = beta * (1 - a) * s * i / 1000
        stage = i + first - i / 5
        second = beta * (1 - a) * (s - first) * stage / 1000
        s, i = s - (first + second) / 2, i + (first + second - (i + stage) / 5) / 2
        peak = np.maximum(peak, i)
    return 990 - s, peak


def all_calendars(tiers, periods, shortest):
    """Those in which every stay but the last has at least so many periods."""

    def is_allowed(calendar):
        stays = [len(list(stay)) for _, stay in itertools.groupby(calendar)]
        return min(stays[:-1], default=shortest) >= shortest

    return np.array([c for c in itertools.product(range(tiers), repeat=periods) if is_allowed(c)])
