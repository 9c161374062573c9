"""The town's epidemic under a drift, in plain NumPy. It shares nothing with the package."""

import numpy as np

from .cases import CONTACTS, SIZES


def knots(shocks, sd, keep, past=()):
    """Log transmission at each knot from day 0, by future. `past` is by knot and future."""
    levels = [np.zeros(len(shocks)), *past]
    for shock in np.transpose(shocks):
        levels.append(keep * levels[-1] + sd * shock)
    return np.transpose(levels)


def fresh_knots(futures, days, sd, keep, every=7):
    shocks = np.random.default_rng(2024).standard_normal((futures, days // every + 1))
    return knots(shocks, sd, keep)


def factor(levels, day, every=7):
    """By future."""
    before = min(int(day // every), levels.shape[1] - 2)
    share = day / every - before
    return np.exp((1 - share) * levels[:, before] + share * levels[:, before + 1])


def run(levels, r0, strength, doses=None, step=1.0):
    """SIR by Heun's method from 20 cases: the infectious and new infections, by future and step."""
    beta = np.asarray(r0) / 4 / np.abs(np.linalg.eigvals(CONTACTS)).max()
    i = np.tile(20 * SIZES / SIZES.sum(), (len(levels), 1))
    s = SIZES - i

    def force(day, i, cut):
        return ((1 - cut) * beta * factor(levels, day))[:, None] * ((i / SIZES) @ CONTACTS.T)

    sick = []
    new = []
    for n, cut in enumerate(np.ravel(strength)):
        now = force(n * step, i, cut)
        wanted = 0.0 if doses is None else doses[n]
        given = np.minimum(wanted, np.maximum(1 / step - now, 0) * np.maximum(s, 0))
        early = now * s
        i_on = i + step * (early - i / 4)
        late = force((n + 1) * step, i_on, cut) * (s - step * (early + given))
        s = s - step * ((early + late) / 2 + given)
        i = i + step * (early + late - (i + i_on) / 4) / 2
        sick.append(i)
        new.append(step * (early + late) / 2)
    return np.stack(sick, axis=1), np.stack(new, axis=1)


def planned_knots(problem, sd, keep, past=()):
    """From the moves that a problem has drawn. They are padded with a 0 for each past knot."""
    shocks = np.asarray(problem.uncertainty.draws.parts["drift"].shocks)[..., 0]
    moves, padding = np.split(shocks, [shocks.shape[1] - len(past)], axis=1)
    assert not padding.any()
    return knots(moves, sd, keep, past)
