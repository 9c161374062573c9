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
_START_DAYS = (0, 2, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100)
_QUICK_START_DAYS = (0, 10, 40)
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
    shares = values / np.where(sizes > 0, sizes, np.nan)
    labels = [str(degree) for degree in range(top)]
    heat_map(axes, HeatMap(title, float(problem.times[-1]), labels, shares[:, :top]))
    axes.set_ylabel("Degree")


def _strategy(axes: Axes, solution: je.Solution, title: str) -> None:
    given = np.asarray(solution.allocation)[:, 0]
    _by_degree(axes, solution.problem, given, f"{title} per member and day")


def networks(setting: Setting) -> Result:
    figure, axes = panels(2, 2)
    for (left, right), name in zip(axes, NETWORKS, strict=True):
        population = setting.population(name)
        sizes = np.asarray(population.sizes)
        contacts = np.asarray(population.contacts)
        degrees = np.flatnonzero(sizes[1:]) + 1
        left.plot(degrees, sizes[degrees] / sizes.sum(), "o", ms=3, color=PALETTE[0])
        left.set(
            title=f"{name}: degree distribution", xlabel="Degree k", ylabel="P(k)", yscale="log"
        )
        if name == "BA":
            # Preferential attachment gives P(k) ~ k⁻³. The factor only places the guide line.
            guide = [20 * degree**-3 for degree in (3.0, 100.0)]
            left.plot([3, 100], guide, color=PALETTE[6], lw=1, label="Slope -3")
            left.set_xscale("log")
            left.legend(frameon=False)
        top = degrees[-1] + 1
        # Someone of degree k has k P(l|k) contacts of degree l.
        conditional = contacts[:top, :top] / np.maximum(np.arange(top), 1)[:, None]
        shown = np.ma.masked_equal(conditional.T, 0)
        image = right.imshow(shown, origin="lower", norm=LogNorm(), aspect="auto")
        right.set(title=f"{name}: P(l|k)", xlabel="Degree k", ylabel="Neighbour's degree l")
        figure.colorbar(image, ax=right)
    return figure, []


def optimal(resource: str, setting: Setting) -> Result:
    compartments = _POPULATIONS[resource]
    figure, axes = panels(2, len(compartments) + 2, width=4, height=3.3)
    gains = {}
    mean_degrees = {}
    for row, name in zip(axes, NETWORKS, strict=True):
        problem = setting.problem(setting.population(name), resource)
        solution = optimum(problem)
        _strategy(row[0], solution, f"{name}: {resource}")
        for panel, compartment in zip(row[1:-1], compartments, strict=True):
            people = np.asarray(solution.trajectory[compartment])
            _by_degree(panel, problem, people, f"Share {compartment}")
        runs = {
            "Optimal": solution.trajectory,
            "Uniform": je.simulate(problem, je.Uniform()),
            "None": je.simulate(problem, je.NoIntervention()),
        }
        curves = {label: infected_so_far(run) for label, run in runs.items()}
        times = np.asarray(problem.times)
        scale = "linear" if resource == "testing" else "log"
        _lines(row[-1], times, curves, title="Share infected so far", yscale=scale)
        gains[name] = float(1 - solution.loss / runs["Uniform"].loss)
        sizes = np.asarray(problem.model.population.sizes)
        degrees = np.arange(sizes.size)
        given_first = np.asarray(solution.allocation)[0, 0]
        mean_degrees[name] = (
            np.average(degrees, weights=given_first),
            np.average(degrees, weights=sizes),
        )
    means = "; ".join(
        f"{name} {first:.1f} against {everyone:.1f} for everyone"
        for name, (first, everyone) in mean_degrees.items()
    )
    return figure, [
        Claim(
            f"High degrees come first for {resource}",
            all(first > 1.25 * everyone for first, everyone in mean_degrees.values()),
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
    starts = np.array(_QUICK_START_DAYS if setting.quick else _START_DAYS)
    figure, axes = panels(2, 4, width=4, height=3.3)
    losses = {}
    finals = {}
    finals_by_rule = {}
    pairs = axes.reshape(4, 2)
    for (left, right), (name, resource) in zip(pairs, product(NETWORKS, RESOURCES), strict=True):
        population = setting.population(name)
        shares = _DELAY_BUDGETS[resource]
        if setting.quick:
            shares = (shares[0], shares[-1])
        final_lines = {}
        loss_lines = {}
        for share in shares:
            label = f"{share:.1%} a day"
            case = f"{name}, {resource}, {label}"
            problems = [
                setting.problem(population, resource, days=150, share=share, start_day=float(day))
                for day in starts
            ]
            outcomes = [(found.infected_fraction, found.loss) for found in map(optimum, problems)]
            finals[case], losses[case] = np.array(outcomes).T
            by_rule = (je.simulate(problem, je.MostContactsFirst()) for problem in problems)
            finals_by_rule[case] = np.array([run.infected_fraction for run in by_rule])
            final_lines[label] = finals[case]
            loss_lines[label] = losses[case]
        title = f"{name}, {resource}"
        _lines(left, starts, final_lines, title=f"{title}: share infected", xlabel="Start day")
        _lines(right, starts, loss_lines, title=f"{title}: loss", xlabel="Start day")
    # A fall smaller than the solver's tolerance is no fall.
    rising = sum(bool(np.all(np.diff(loss) >= -2e-4 * loss[:-1])) for loss in losses.values())
    evidence = f"on {rising} of {len(losses)} curves"
    return figure, [
        Claim("The loss rises with delay", rising == len(losses), evidence),
        _falling(finals, "optimal plans"),
        _falling(finals_by_rule, "most contacts first"),
    ]


def first_case(setting: Setting) -> Result:
    figure, axes = panels(2, 4, width=4, height=3.3)
    ordered = 0
    pairs = axes.reshape(4, 2)
    for (left, right), (name, resource) in zip(pairs, product(NETWORKS, RESOURCES), strict=True):
        population = setting.population(name)
        present = np.flatnonzero(np.asarray(population.sizes))
        # A draw may have nobody of the degree that the paper names, so take the nearest.
        degrees = [present[np.abs(present - wanted).argmin()] for wanted in _FIRST_DEGREES[name]]
        solutions = []
        for degree in degrees:
            seeded = {degree: SEED_SHARE * population.total}
            problem = setting.problem(population, resource, initial_infected=seeded)
            solutions.append(optimum(problem))
        _strategy(left, solutions[1], f"{name}, degree {degrees[1]}: units")
        curves = {
            f"Degree {degree}": infected_so_far(solution.trajectory)
            for degree, solution in zip(degrees, solutions, strict=True)
        }
        title = f"{name}, {resource}: share infected"
        _lines(right, np.asarray(solutions[0].problem.times), curves, title=title, yscale="log")
        losses = [solution.loss for solution in solutions]
        if np.all(np.diff(losses) > 0):
            ordered += 1
    claim = "A first case of higher degree gives an earlier or larger outbreak"
    return figure, [
        Claim(claim, ordered == 4, f"the loss rises with that degree in {ordered} of 4 cases")
    ]


def learning(resource: str, setting: Setting) -> Result:
    figure, axes = panels(1, 2)
    if setting.quick:
        agent = je.QLearning(seed=setting.seed, episodes=4, environments=1)
    else:
        agent = je.QLearning(seed=setting.seed)
    claims = []
    for panel, name in zip(axes[0], NETWORKS, strict=True):
        population = setting.population(name, cutoff=20)
        limits = _LEARNING_LIMITS[resource]
        problem = setting.problem(population, resource, days=100, step=1, **limits)
        runs = {
            "Pontryagin": je.solve(problem, je.PontryaginSweep()).trajectory,
            "Q-learning": je.solve(problem, agent).trajectory,
            "Uniform": je.simulate(problem, je.Uniform()),
        }
        untreated = infected_so_far(je.simulate(problem, je.NoIntervention()))
        curves = {label: untreated - infected_so_far(run) for label, run in runs.items()}
        title = f"{name}, cutoff 20: share spared by {resource}"
        _lines(panel, np.asarray(problem.times), curves, title=title)
        sweep, learned, uniform = (float(run.loss) for run in runs.values())
        evidence = (
            f"losses: Pontryagin {sweep:.4g}, Q-learning {learned:.4g}, uniform {uniform:.4g}"
        )
        claim = f"Pontryagin beats or ties Q-learning, which beats uniform ({name}, {resource})"
        beats_or_ties = sweep <= learned * (1 + 1e-4)
        claims.append(Claim(claim, beats_or_ties and learned < uniform, evidence))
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
