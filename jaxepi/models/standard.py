"""The paper's models with ready options, assembled as a compartment model."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._arrays import Numbers, floats, on_host, traced
from ..errors import InputError, position
from ..population.indexed import ordered
from ..population.population import Population
from .declared.compartments import CompartmentModel
from .declared.transitions import AbstractTransition, Infection, Intervention, Progression, Targets
from .schedule import Remainder, Scaled, Schedule, Value

# Ends the names of the compartments whose people get no more doses.
_CLOSED = "_ineligible"


@dataclass(frozen=True, kw_only=True)
class Testing:
    """How tests work. The defaults are the paper's, and each number may differ by group.

    Attributes:
        isolated_transmission: How much an isolated person transmits, or is exposed, relative to
            others (β*/β^u).
        isolated_days: The mean time to recovery once found (1/γ*), if not `infectious_days`.
        avoid_retesting: Whether isolated people are left out of testing.
        bias: The log of how much likelier an infectious person is to be picked (b).
        false_negative: The chance that a test misses an infectious person.
        false_positive: The chance that a test isolates a susceptible person.
        release_days: How long that person stays isolated, if not `infectious_days`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> tests = je.Testing(false_negative=0.2, avoid_retesting=True)
        >>> je.standard_model(town, r0=2, infectious_days=5, testing=tests).compartments
        ('susceptible', 'infectious', 'isolated', 'recovered')
    """

    __test__ = False  # Its name would otherwise make pytest collect it.

    isolated_transmission: Numbers = 0.1
    isolated_days: Numbers | Schedule | None = None
    avoid_retesting: bool = False
    bias: Numbers | None = None
    false_negative: Numbers | Schedule = 0.0
    false_positive: Numbers | None = None
    release_days: Numbers | Schedule | None = None


@dataclass(frozen=True, kw_only=True)
class Vaccination:
    """How doses work. The defaults are the paper's, and each number may differ by group.

    Attributes:
        efficacy: How well a dose protects, if not fully.
        protection: `"all-or-nothing"` protects that share of people fully and the rest not at all.
            `"leaky"` cuts everyone's susceptibility by that share.
        refusal: The share who never take a dose.
        targeted: Whether doses reach susceptibles alone. If not, they are spread over all willing
            people who have had none and are not isolated.
        immunity_days: The mean time until a vaccinated person is susceptible, and eligible, again.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> doses = je.Vaccination(efficacy=0.8)
        >>> model = je.standard_model(town, r0=2, infectious_days=5, vaccination=doses)
        >>> problem = je.Problem(model, je.Supply(10), initial_infected=1, days=10, step=1)
        >>> round(float(je.simulate(problem, je.Uniform())["vaccinated"][-1, 0]))
        80
    """

    efficacy: Numbers | Schedule | None = None
    protection: Literal["all-or-nothing", "leaky"] = "all-or-nothing"
    refusal: Numbers | None = None
    targeted: bool = True
    immunity_days: Numbers | Schedule | None = None


@dataclass
class _Draft:
    """The parts of a model as they are gathered."""

    compartments: list[str] = field(default_factory=list)
    transitions: list[AbstractTransition] = field(default_factory=list)
    infectious: dict[str, Numbers] = field(default_factory=dict)
    # For each compartment that can be infected: where its people go, and their susceptibility.
    at_risk: dict[str, tuple[str, Any]] = field(default_factory=dict)


def standard_model(
    population: Population,
    *,
    infectious_days: Numbers | Schedule,
    r0: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    latent_days: Numbers | Schedule | None = None,
    immunity_days: Numbers | Schedule | None = None,
    testing: Testing | None = None,
    vaccination: Vaccination | None = None,
) -> CompartmentModel:
    """SIR or SEIR with testing, vaccination or both. Only the compartments needed are made.

    Args:
        population: Who meets whom.
        infectious_days: The mean time to recovery (1/γ).
        r0: The basic reproduction number. Give this or `beta`.
        beta: The transmission rate per contact and day.
        latent_days: The mean time from infection to being infectious. Tests miss such people.
        immunity_days: The mean time until a recovered person is susceptible again.
        testing: Adds the resource `"testing"`.
        vaccination: Adds the resource `"vaccination"`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, latent_days=3, infectious_days=5)
        >>> model.compartments
        ('susceptible', 'exposed', 'infectious', 'recovered')
    """
    times = {
        "infectious_days": infectious_days,
        "latent_days": latent_days,
        "immunity_days": immunity_days,
    }
    infectious_days, latent_days, immunity_days = ordered(
        "The argument", times, population.labels
    ).values()
    testing = _in_order(testing, population)
    vaccination = _in_order(vaccination, population)
    days = _checked("infectious_days", infectious_days, positive=True)
    is_open = traced(latent_days) or isinstance(latent_days, Schedule)
    latent = latent_days is not None and (is_open or bool(np.any(latent_days)))
    stages = ["exposed", "infectious"] if latent else ["infectious"]
    if testing:
        stages.append("isolated")
    stages.append("recovered")
    doses = vaccination or Vaccination()
    position("protection", doses.protection, ("all-or-nothing", "leaky"))
    # A second course of the disease, for people who get no more doses, where that must be known.
    remembers = not doses.targeted or (doses.refusal is not None and immunity_days is not None)
    tracks = {"": "susceptible"}
    if remembers:
        tracks[_CLOSED] = "unprotected"
    draft = _Draft(["susceptible"], at_risk={"susceptible": (stages[0], 1.0)})
    for suffix, home in tracks.items():
        draft.compartments += [stage + suffix for stage in stages]
        infectious = f"infectious{suffix}"
        recovered = f"recovered{suffix}"
        draft.infectious[infectious] = 1.0
        steps: list[tuple[str, str, Numbers | Schedule | None, str]] = [
            (infectious, recovered, days, "recovery")
        ]
        if latent:
            steps.append((f"exposed{suffix}", infectious, latent_days, "onset"))
        if testing:
            draft.infectious[f"isolated{suffix}"] = testing.isolated_transmission
            found_days = days if testing.isolated_days is None else testing.isolated_days
            steps.append((f"isolated{suffix}", recovered, found_days, "recovery"))
        if immunity_days is not None:
            steps.append((recovered, home, immunity_days, "waning"))
        draft.transitions += [Progression(a, b, days=wait, name=name) for a, b, wait, name in steps]
    dosing = [_add_vaccination(draft, doses, stages, remembers)] if vaccination else []
    finding = [_add_testing(draft, testing, list(tracks), days)] if testing else []
    infections = [
        Infection(s, to, susceptibility=level) for s, (to, level) in draft.at_risk.items()
    ]
    start = seed = None
    if doses.refusal is not None:
        refusal = floats("refusal", doses.refusal, high=1.0)
        start = {"susceptible": 1 - refusal, "unprotected": refusal}
        seed = {"infectious": 1 - refusal, f"infectious{_CLOSED}": refusal} if remembers else None
    return CompartmentModel(
        population,
        draft.compartments,
        [*infections, *draft.transitions, *finding, *dosing],
        infectious=draft.infectious,
        r0=r0,
        beta=beta,
        start=start,
        seed=seed,
    )


Options = TypeVar("Options", Testing, Vaccination)


def _checked(name: str, value: Numbers | Schedule, **bounds: Any) -> Value | Schedule:
    if not isinstance(value, Schedule):
        return floats(name, value, **bounds)
    floats(name, value.values, **bounds)
    return value


def _rest(share: Value | Schedule) -> Value | Schedule:
    return Remainder([share]) if isinstance(share, Schedule) else on_host(lambda x: 1 - x, share)


def _in_order(options: Options | None, population: Population) -> Options | None:
    if options is None:
        return None
    return replace(options, **ordered("The option", vars(options), population.labels))


def _add_vaccination(
    draft: _Draft, doses: Vaccination, stages: list[str], remembers: bool
) -> Intervention:
    first_stage = stages[0] + _CLOSED if remembers else stages[0]
    draft.compartments.append("vaccinated")
    moves: dict[str, Targets] = {"susceptible": "vaccinated"}
    if doses.efficacy is not None:
        efficacy = _checked("efficacy", doses.efficacy, high=1.0)
        if doses.protection == "leaky":
            draft.at_risk["vaccinated"] = first_stage, _rest(efficacy)
        else:
            moves["susceptible"] = {"vaccinated": efficacy, "unprotected": _rest(efficacy)}
    if remembers or doses.refusal is not None or not isinstance(moves["susceptible"], str):
        draft.compartments.append("unprotected")
        draft.at_risk["unprotected"] = first_stage, 1.0
    if not doses.targeted:
        moves |= {stage: stage + _CLOSED for stage in stages if stage != "isolated"}
    if doses.immunity_days is not None:
        waning = Progression("vaccinated", "susceptible", days=doses.immunity_days, name="waning")
        draft.transitions.append(waning)
    return Intervention("vaccination", eligible=list(moves), moves=moves)


def _add_testing(
    draft: _Draft, tests: Testing, suffixes: list[str], days: Value | Schedule
) -> Intervention:
    found = _rest(_checked("false_negative", tests.false_negative, high=1.0))
    moves: dict[str, Targets] = {f"infectious{s}": {f"isolated{s}": found} for s in suffixes}
    if tests.false_positive is not None:
        mistaken = floats("false_positive", tests.false_positive, high=1.0)
        shielding = floats("isolated_transmission", tests.isolated_transmission)
        wait = days if tests.release_days is None else tests.release_days
        for home, (first_stage, level) in list(draft.at_risk.items()):
            held = f"isolated_{home}"
            draft.compartments.append(held)
            draft.at_risk[held] = (
                first_stage,
                Scaled(level, shielding)
                if isinstance(level, Schedule)
                else shielding * jnp.asarray(level),
            )
            draft.transitions.append(Progression(held, home, days=wait, name="release"))
            moves[home] = {held: mistaken}
    elif tests.release_days is not None:
        raise InputError("release_days is for false positives. Set false_positive, or remove it.")
    pool = draft.compartments
    if tests.avoid_retesting:
        pool = [name for name in pool if not name.startswith("isolated")]
    if tests.bias is None:
        return Intervention("testing", eligible=pool, moves=moves)
    odds = jnp.exp(floats("bias", tests.bias, low=-20.0, high=20.0))
    chances = {name: odds if name.startswith("infectious") else 1.0 for name in pool}
    return Intervention("testing", eligible=chances, moves=moves)
