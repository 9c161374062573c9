"""Every solver and fixed rule, under its name in scenarios and commands.

Classes are imported on use, so that listing the names loads neither JAX nor Optax.
"""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """Where a class is. A rule with a `title` is a baseline, and a start of the default solver."""

    module: str
    kind: str
    title: str = ""
    phrase: str = ""


SOLVERS = {
    "projected-gradient": Entry("projected_gradient.solver", "ProjectedGradient"),
    "augmented-lagrangian": Entry("augmented_lagrangian.solver", "AugmentedLagrangian"),
    "interior-point": Entry("interior_point.solver", "InteriorPoint"),
    "tiers": Entry("tiers.calendar", "TierSearch"),
    "triggers": Entry("tiers.thresholds", "TriggerSearch"),
    "pontryagin": Entry("pontryagin", "PontryaginSweep"),
    "q-learning": Entry("learned.q_learning", "QLearning"),
    "neural": Entry("learned.neural", "NeuralControl"),
    "none": Entry("rules", "NoIntervention", "No intervention", "no intervention"),
    "uniform": Entry("rules", "Uniform", "Uniform", "uniform allocation"),
    "most-contacts-first": Entry(
        "rules", "MostContactsFirst", "Most contacts first", "most contacts first"
    ),
    "most-at-risk-first": Entry(
        "rules", "MostAtRiskFirst", "Most at risk first", "most at risk first"
    ),
    "threshold": Entry("threshold", "Threshold", "Threshold rule", "the threshold rule"),
    "most-remaining-first": Entry(
        "rules", "MostRemainingFirst", "Most remaining first", "most remaining contacts first"
    ),
    "priority": Entry("rules", "Priority"),
}
NAMES = ("auto", *SOLVERS)
RULES = {name.replace("-", "_"): entry for name, entry in SOLVERS.items() if entry.title}
"""The fixed rules among the baselines, by their keys in the outputs."""
IN_ORDER = "priority_with_best_measures"
"""The one baseline that is solved for: a priority order, and the rest as well as possible."""
BASELINES = RULES | {
    IN_ORDER: Entry("", "", "Priority, best measures", "a priority order with the best measures")
}


def load(entry: Entry) -> Any:
    return getattr(importlib.import_module(f".{entry.module}", __package__), entry.kind)


def baselines(problem: Any) -> dict[str, Any]:
    """The rules to compare a problem's plans with."""
    rules = {key: load(entry)() for key, entry in RULES.items()}
    return {key: rule for key, rule in rules.items() if rule.is_baseline_for(problem)}
