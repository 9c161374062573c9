"""The paper's seven data figures. Each comes with a check of the claims that rest on it."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import jaxepi as je

from ..report.charts import HeatMap
from ..report.figures import heat_map, panels
from ..report.style import PALETTE
from .setting import NETWORKS, RESOURCES, SEED_SHARE, Claim, Setting, infected_so_far, optimum

Result = tuple[Figure, list[Claim]]

_DASHES = ("-", "--", ":", "-.")
_DELAY_BUDGETS = {
    "testing": (0.002, 0.004, 0.006, 0.008),
    "vaccination": (0.001, 0.002, 0.003, 0.004),
}
_FIRST_DEGREES = {"BA": (3, 20, 90), "SBM": (5, 20, 30)}
_LEARNING_LIMITS = {
    "testing": {"min_rate": 0.002},
    "vaccination": {"min_rate": 0.0001, "max_rate": 1.0},
}
_POPULATIONS = {
    "testing": ("susceptible", "infectious", "isolated"),
    "vaccination": ("susceptible", "infectious"),
}


def _lines(axes: Axes, x: np.ndarray, curves: dict[str, np.ndarray], **labels: str) -> None:
    for at, (name, values) in enumerate(curves.items()):
        axes.plot(x, values, _DASHES[at], color=PALETTE[at], label=name)
    axes.set(**{"xlabel": "Day", **labels})
    axes.legend(frameon=False)


def _by_degree(axes: Axes, problem: je.Problem, values: np.ndarray, title: str) -> None:
    """A heat map of values per member, by time and degree."""
    sizes = np.asarray(problem.model.population.sizes)
    top = np.flatnonzero(sizes)[-1] + 1
    shares = (values / np.where(sizes > 0, sizes, np.nan))[:, :top]
    heat_map(axes, HeatMap(title, float(problem.times[-1]), [str(k) for k in range(top)], shares))
    axes.set_ylabel("Degree")


def _strategy(axes: Axes, solution: je.Solution, title: str) -> None:
    _by_degree(
        axes, solution.problem, np.asarray(solution.allocation)[:, 0], f"{title} per member and day"
    )


def networks(setting: Setting) -> Result:
    figure, axes = panels(2, 2)
    for (left, right), name in zip(axes, NETWORKS, strict=True):
        population = setting.population(name)
        sizes, contacts = np.asarray(population.sizes), np.asarray(population.contacts)
        degrees = np.flatnonzero(sizes[1:]) + 1
        left.plot(degrees, sizes[degrees] / sizes.sum(), "o", ms=3, color=PALETTE[0])
        left.set(
            title=f"{name}: degree distribution", xlabel="Degree k", ylabel="P(k)", yscale="log"
        )
        if name == "BA":
            left.plot(
                [3, 100], [20 * 3.0**-3, 20 * 100.0**-3], color=PALETTE[6], lw=1, label="Slope -3"
            )
            left.set_xscale("log")
            left.legend(frameon=False)
        top = degrees[-1] + 1
        conditional = contacts[:top, :top] / np.maximum(np.arange(top), 1)[:, None]
        image = right.imshow(
            np.ma.masked_equal(conditional.T, 0), origin="lower", norm=LogNorm(), aspect="auto"
        )
        right.set(title=f"{name}: P(l|k)", xlabel="Degree k", ylabel="Neighbour's degree l")
        figure.colorbar(image, ax=right)
    return figure, []


def optimal(resource: str, setting: Setting) -> Result:
    compartments = _POPULATIONS[resource]
    figure, axes = panels(2, len(compartments) + 2, width=4, height=3.3)
    gains, first_degrees = {}, {}
    for row, name in zip(axes, NETWORKS, strict=True):
        problem = setting.problem(setting.population(name), resource)
        solution = optimum(problem)
        _strategy(row[0], solution, f"{name}: {resource}")
        for panel, compartment in zip(row[1:-1], compartments, strict=True):
            _by_degree(
                panel, problem, np.asarray(solution.trajectory[compartment]), f"Share {compartment}"
            )
        rules = {"Uniform": je.Uniform(), "None": je.NoIntervention()}
        runs = {"Optimal": solution.trajectory} | {
            k: je.simulate(problem, r) for k, r in rules.items()
        }
        curves = {label: infected_so_far(run) for label, run in runs.items()}
        scale = "linear" if resource == "testing" else "log"
        _lines(
            row[-1], np.asarray(problem.times), curves, title="Share infected so far", yscale=scale
        )
        gains[name] = float(1 - solution.loss / runs["Uniform"].loss)
        sizes, given = (
            np.asarray(problem.model.population.sizes),
            np.asarray(solution.allocation)[0, 0],
        )
        first_degrees[name] = [np.average(np.arange(sizes.size), weights=w) for w in (given, sizes)]
    means = "; ".join(
        f"{name} {a:.1f} against {b:.1f} for everyone" for name, (a, b) in first_degrees.items()
    )
    return figure, [
        Claim(
            f"High degrees come first for {resource}",
            all(first > 1.25 * everyone for first, everyone in first_degrees.values()),
            f"mean degree of the first recipients: {means}",
        ),
        Claim(
            f"Optimal {resource} gains more on BA than on the SBM",
            gains["BA"] > gains["SBM"],
            f"loss below uniform: BA {gains['BA']:.1%}, SBM {gains['SBM']:.1%}",
        ),
    ]


def _falling(finals: dict[str, np.ndarray], under: str) -> Claim:
    falls = {case: np.max(np.maximum.accumulate(final) - final) for case, final in finals.items()}
    steepest = max(falls, key=falls.__getitem__)
    evidence = f"largest fall: {falls[steepest]:.2%} of the population ({steepest})"
    claim = f"The final size can fall with delay, under {under}"
    return Claim(claim, bool(falls[steepest] > 1e-3), evidence)


def delay(setting: Setting) -> Result:
    starts = np.array(
        [0, 10, 40] if setting.quick else [0, 2, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100]
    )
    figure, axes = panels(2, 4, width=4, height=3.3)
    losses, finals, finals_by_rule = {}, {}, {}
    for pair, (name, resource) in zip(
        axes.reshape(4, 2), product(NETWORKS, RESOURCES), strict=True
    ):
        shares = _DELAY_BUDGETS[resource][:: 3 if setting.quick else 1]
        cases = {f"{share:.1%} a day": share for share in shares}
        for label, share in cases.items():
            late = partial(
                setting.problem, setting.population(name), resource, days=150, share=share
            )
            problems, case = (
                [late(start_day=float(day)) for day in starts],
                f"{name}, {resource}, {label}",
            )
            outcomes = [(found.infected_fraction, found.loss) for found in map(optimum, problems)]
            finals[case], losses[case] = np.array(outcomes).T
            by_rule = (je.simulate(problem, je.MostContactsFirst()) for problem in problems)
            finals_by_rule[case] = np.array([run.infected_fraction for run in by_rule])
        for panel, found, title in zip(
            pair, (finals, losses), ("share infected", "loss"), strict=True
        ):
            lines = {label: found[f"{name}, {resource}, {label}"] for label in cases}
            _lines(panel, starts, lines, title=f"{name}, {resource}: {title}", xlabel="Start day")
    # A fall smaller than the solver's tolerance is no fall.
    rising = sum(bool(np.all(np.diff(loss) >= -2e-4 * loss[:-1])) for loss in losses.values())
    return figure, [
        Claim(
            "The loss rises with delay",
            rising == len(losses),
            f"on {rising} of {len(losses)} curves",
        ),
        _falling(finals, "optimal plans"),
        _falling(finals_by_rule, "most contacts first"),
    ]


def first_case(setting: Setting) -> Result:
    figure, axes = panels(2, 4, width=4, height=3.3)
    ordered = 0
    for (left, right), (name, resource) in zip(
        axes.reshape(4, 2), product(NETWORKS, RESOURCES), strict=True
    ):
        population = setting.population(name)
        present = np.flatnonzero(np.asarray(population.sizes))
        # A draw may have nobody of the degree that the paper names, so take the nearest.
        degrees = [present[np.abs(present - wanted).argmin()] for wanted in _FIRST_DEGREES[name]]
        seeded = ({degree: SEED_SHARE * population.total} for degree in degrees)
        solutions = [
            optimum(setting.problem(population, resource, initial_infected=s)) for s in seeded
        ]
        _strategy(left, solutions[1], f"{name}, degree {degrees[1]}: units")
        curves = {
            f"Degree {k}": infected_so_far(s.trajectory)
            for k, s in zip(degrees, solutions, strict=True)
        }
        title = f"{name}, {resource}: share infected"
        _lines(right, np.asarray(solutions[0].problem.times), curves, title=title, yscale="log")
        ordered += bool(np.all(np.diff([solution.loss for solution in solutions]) > 0))
    claim = "A first case of higher degree gives an earlier or larger outbreak"
    return figure, [
        Claim(claim, ordered == 4, f"the loss rises with that degree in {ordered} of 4 cases")
    ]


def learning(resource: str, setting: Setting) -> Result:
    figure, axes = panels(1, 2)
    agent = je.QLearning(seed=setting.seed)
    if setting.quick:
        agent = je.QLearning(seed=setting.seed, episodes=4, environments=1)
    claims = []
    for panel, name in zip(axes[0], NETWORKS, strict=True):
        problem = setting.problem(
            setting.population(name, 20), resource, days=100, step=1, **_LEARNING_LIMITS[resource]
        )
        runs = {
            "Pontryagin": je.solve(problem, je.PontryaginSweep()).trajectory,
            "Q-learning": je.solve(problem, agent).trajectory,
            "Uniform": je.simulate(problem, je.Uniform()),
        }
        untreated = infected_so_far(je.simulate(problem, je.NoIntervention()))
        curves = {label: untreated - infected_so_far(run) for label, run in runs.items()}
        _lines(
            panel,
            np.asarray(problem.times),
            curves,
            title=f"{name}, cutoff 20: share spared by {resource}",
        )
        sweep, learned, uniform = (float(run.loss) for run in runs.values())
        evidence = (
            f"losses: Pontryagin {sweep:.4g}, Q-learning {learned:.4g}, uniform {uniform:.4g}"
        )
        claim = f"Pontryagin beats or ties Q-learning, which beats uniform ({name}, {resource})"
        claims.append(Claim(claim, sweep <= learned * (1 + 1e-4) and learned < uniform, evidence))
    return figure, claims


FIGURES: dict[str, Callable[[Setting], Result]] = {
    "networks": networks,
    "testing": partial(optimal, "testing"),
    "vaccination": partial(optimal, "vaccination"),
    "delay": delay,
    "first-case": first_case,
    "learning-testing": partial(learning, "testing"),
    "learning-vaccination": partial(learning, "vaccination"),
}
