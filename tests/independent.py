"""The paper's equations in its own symbols and in plain NumPy, sharing nothing with the package."""

import numpy as np


def field(problem, x, u):
    """Rates of change of s, i^u, i^* and r, as shares of the population, and new infections."""
    model = problem.model
    sizes, contacts = np.asarray(model.population.sizes), np.asarray(model.population.contacts)
    total, beta, gamma = sizes.sum(), float(model.beta), 1 / np.asarray(model.infectious_days)
    p = np.where(sizes > 0, sizes, np.inf) / total
    s, untested, tested, _ = x
    testing = model.resources == ("testing",)
    relative = float(model.isolated_transmission) if testing else 0.0
    force = contacts @ (beta * (untested + relative * tested) / p)
    found = u / (p * total) * untested if testing else 0 * u
    dosed = 0 * u if testing else u / total
    change = [
        -force * s - dosed,
        force * s - gamma * untested - found,
        found - gamma * tested,
        gamma * (untested + tested) + dosed,
    ]
    return np.array(change), force


def start(problem):
    sizes = np.asarray(problem.model.population.sizes)
    infected = np.asarray(problem.initial_infected)
    infected = infected if infected.ndim else infected * sizes / sizes.sum()
    return np.array([sizes - infected, infected, 0 * sizes, 0 * sizes]) / sizes.sum()


def replay(problem, allocation):
    """The loss of an allocation. Fails if it breaks a budget, a stock or a bound."""
    (supply,) = problem.supplies
    sizes = np.asarray(problem.model.population.sizes)
    h, delta = float(problem.step), float(problem.discount)
    x, loss, slack = start(problem), 0.0, 1e-9 * sizes.sum()
    allocation = np.asarray(allocation)[:, 0]
    for n, u in enumerate(allocation):
        first, force = field(problem, x, u)
        if n * h < float(supply.start_day) - 1e-9:
            assert not u.any()
        else:
            testing = problem.model.resources == ("testing",)
            people = sizes if testing else x[0] * sizes.sum()
            cap = np.minimum(np.asarray(supply.max_rate), np.inf if testing else 1 / h - force)
            assert np.all(u <= cap.clip(0) * people + slack)
            assert np.all(u >= np.asarray(supply.min_rate) * people - slack)
            assert supply.per_day is None or u.sum() <= float(supply.per_day) + slack
        stage = x + h * first
        second, stage_force = field(problem, stage, u)
        loss += h / 2 * delta ** (n * h) * (force @ x[0] + delta**h * stage_force @ stage[0])
        x = x + h / 2 * (first + second)
    assert supply.stock is None or allocation.sum() * h <= float(supply.stock) + slack
    return loss
