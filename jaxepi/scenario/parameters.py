"""Scenario keys as the arguments of a JAX function, for draws and for fits."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import numpy_for, traced
from ..control.problem import Problem
from ..errors import InputError, about, listing, quietly, warn
from ..fitting.correlated import Pooled
from ..fitting.priors import AbstractPrior, Prior, as_prior
from ..io.text.files import toml_entry
from ..population.strata import region_labels
from .build_population import build_population
from .build_problem import build_problem
from .people import People
from .schema import ScenarioFile
from .settings import (
    keys_behind,
    overridden,
    parameter_name,
    validated,
    value_of,
    with_parameters,
    with_value,
)
from .values import POOLING, Share, plain_key

Distribution = dict[str, list[Any] | dict[str, Any]]

_FIXED = ("time", "solver", "uncertainty", "forecast")
# The exponential of much more than this overflows.
_LARGEST_LOG = 700


@dataclass(frozen=True, eq=False)
class Parameters:
    """A scenario in which some keys are free. Those in `shares` are percentages of people."""

    document: dict[str, Any]
    people: People
    folder: Path
    tables: dict[str, Any]
    shares: frozenset[str]
    _checked: dict[tuple[str, ...], ScenarioFile] = field(default_factory=dict)

    def as_written(self, key: str, value: Any) -> Any:
        if np.ndim(value):
            return [self.as_written(key, each) for each in np.asarray(value)]
        return f"{100 * float(value):.12g}%" if key in self.shares else float(value)

    def _by_group(self, key: str, value: Any) -> Any:
        """An array by region gives each group its region's value."""
        population = self.people.population
        regions = len(region_labels(population))
        if np.shape(value) != (regions,) or key.endswith(".weekdays"):
            return value
        return numpy_for(value).repeat(value, len(population.labels) // regions)

    def settings(self, values: Mapping[str, Any]) -> ScenarioFile:
        """Numbers are checked as those of a file are. Traced values take the place of a number."""
        values = {key: self._by_group(key, value) for key, value in values.items()}
        if not traced(values):
            written = {key: self.as_written(key, value) for key, value in values.items()}
            settings = validated(overridden(self.document, written))
            for key in values:
                places = keys_behind(settings, key)
                if not places:
                    raise InputError(f"{key} stands nowhere in the scenario, so it cannot vary.")
                for place in places:
                    with about(key) if place != key else nullcontext():
                        _check_free(settings, place, is_list=np.ndim(values[key]) > 0)
            self._checked[tuple(sorted(values))] = settings
        else:
            settings = self._checked[tuple(sorted(values))]
        for key, value in values.items():
            # An array is put back even if it has been checked as a list, since a percentage in it
            # is always of the group's own people.
            if not traced(values) and not np.ndim(value):
                continue
            if parameter_name(settings, key):
                settings = with_parameters(settings, {parameter_name(settings, key): value})
                continue
            checked = value_of(settings, key)
            is_share = isinstance(checked[0] if np.ndim(value) else checked, Share)
            settings = with_value(settings, key, Share(value) if is_share else value)
        return settings

    def problem(self, **values: Any) -> Problem:
        """It must be called with plain numbers before it is with traced ones."""
        settings = self.settings(values)
        people = self.people
        with quietly():  # The scenario itself has given its warnings.
            checked = self._checked[tuple(sorted(values))]
            places = (place for key in values for place in keys_behind(checked, key))
            if any(plain_key(place.split(".")[0]) == "population" for place in places):
                with about("population"):
                    people = build_population(settings.population, self.folder)
            return build_problem(settings, people, self.folder, self.tables)[0]

    def _allows(self, key: str, value: float) -> bool:
        try:
            self.problem(**{key: value})
        except InputError:
            return False
        return True

    def priors(self, given: Mapping[str, Distribution]) -> dict[str, AbstractPrior]:
        """Each key's distribution. One warning covers all that had to be guessed at."""
        marginals = {key: _marginal(each) for key, each in given.items()}
        guessed = {}
        for key, distribution in marginals.items():
            first, second = _numbers(distribution)
            is_list = isinstance(distribution.get("lognormal"), list)
            if is_list and key not in self.shares and self._is_median(key, first, second):
                guessed[key] = {"lognormal": {"median": first, "sd": second}}
        if guessed:
            lines = " and ".join(toml_entry(key, each) for key, each in guessed.items())
            warn(
                "A lognormal's list starts with the mean of the log, but that would put "
                f"{listing(guessed)} far from the scenario's own value. So the first number is "
                f"taken as the median. To say so, write {lines}"
            )
        priors = {key: self._prior(key, each) for key, each in (marginals | guessed).items()}
        return {key: self._pooled(key, prior, given[key]) for key, prior in priors.items()}

    def _pooled(self, key: str, prior: AbstractPrior, given: Mapping[str, Any]) -> AbstractPrior:
        if "by" not in given:
            return prior
        assert isinstance(prior, Prior)
        population = self.people.population
        labels = region_labels(population) if given["by"] == "region" else population.labels
        _, quantiles = prior.marginals()
        with about(f"{key}, by {given['by']}"):
            self.problem(**{key: np.full(len(labels), np.median(quantiles))})
        return Pooled(prior, len(labels), given["shared"])

    def _prior(self, key: str, given: Distribution) -> AbstractPrior:
        """Cut off at 0, and at 1 if the key takes nothing larger."""
        ((kind, written),) = given.items()
        first, second = _numbers(given)
        by_median = kind == "lognormal" and (isinstance(written, dict) or key in self.shares)
        plain = {kind: {"median": first, "sd": second} if by_median else [first, second]}
        prior = as_prior(key, plain)
        if kind == "uniform":
            # The ends themselves are never drawn, so a range may begin at a 0 that is refused.
            margin = 1e-6 * (second - first)
            for end in (first + margin, second - margin):
                with about(f"{key}, at an end of its range"):
                    self.problem(**{key: end})
            return prior
        middle = float(first)
        if kind == "lognormal" and not by_median:
            middle = float(np.exp(np.clip(first, -_LARGEST_LOG, _LARGEST_LOG)))
        with about(f"{key}, at the middle of its distribution"):
            # A normal about 0 may be meant as its upper half, for a key that must be above 0.
            self.problem(**{key: middle if middle != 0 else second / 2})
        # The scenario's own checks know each key's range, so try a value just beyond each end.
        low = -np.inf if self._allows(key, -1e-9) else 0.0
        high = 1.0 if middle <= 1 and not self._allows(key, 1.001) else np.inf
        return replace(prior, low=low, high=high)

    def _is_median(self, key: str, first: float, sigma: float) -> bool:
        """Whether a lognormal's first number can only be meant as the median, and not its log."""
        try:
            now = value_of(validated(self.document), key)
        except InputError:
            return False
        if not isinstance(now, float) or min(now, first) <= 0:
            return False
        # How far the scenario's own value is from the middle, in logs, by each reading.
        as_log = abs(np.log(now) - first)
        as_median = abs(np.log(now / first))
        return as_log > 3 * sigma and as_median < as_log / 2


def _check_free(settings: ScenarioFile, key: str, is_list: bool) -> None:
    path = [plain_key(part) for part in key.split(".")]
    fixed = path[0] in _FIXED or (path[0] == "population" and "weight" not in path)
    fixed |= path == ["disease", "drift", "every"] or path[:2] == ["fit", "priors"]
    fixed |= path[-1] in ("shelf_days", "min_interval")
    value = value_of(settings, key)
    if fixed or not isinstance(value[0] if is_list else value, float | Share):
        raise InputError(
            f"{key} cannot vary: only a number of the disease, the start, the contacts' weights, "
            "the objective, an outcome or the reporting can."
        )


def _marginal(distribution: Distribution) -> Distribution:
    return {key: value for key, value in distribution.items() if key not in POOLING}


def _written(distribution: Distribution) -> list[float | Share]:
    (numbers,) = _marginal(distribution).values()
    return [numbers["median"], numbers["sd"]] if isinstance(numbers, dict) else numbers


def _numbers(distribution: Distribution) -> list[float]:
    return [n.fraction if isinstance(n, Share) else n for n in _written(distribution)]


def has_shares(distribution: Distribution) -> bool:
    return isinstance(_written(distribution)[0], Share)
