"""From a scenario's tables to a model and an objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import numpy_for, traced
from ..control.objective import Objective
from ..errors import InputError, about, listing
from ..models.base import AbstractModel
from ..models.declared.compartments import CompartmentModel
from ..models.declared.demography import Ageing, Birth, Death
from ..models.declared.structure import edge_based_fault, of_kind
from ..models.declared.transitions import (
    AbstractTransition,
    Infection,
    Intervention,
    Progression,
    Shedding,
)
from ..models.edge_based import EdgeBased
from ..models.message_passing import MessagePassing
from ..models.paper import TestingModel, VaccinationModel
from ..models.schedule import Remainder, Schedule, first_value, varying
from ..models.standard import Testing, Vaccination, standard_model
from .people import People
from .schema import ModelSection, ScenarioFile, Section, SupplySection, TransitionSection
from .values import Timed, plain_key

_COURSE = ("infectious_days", "latent_days", "immunity_days")
_READY_MADE = ("testing", "vaccination")
_PAPER_FLOWS = {"infection", "recovery"}
# For each kind: its class, the keys that it needs, and those that it may have.
_TRANSITIONS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "infection": (
        Infection,
        ("source", "target"),
        ("susceptibility", "by", "half_saturation", "imported"),
    ),
    "progression": (Progression, ("source", "target"), ("rate", "days", "stages")),
    "intervention": (Intervention, ("resource", "eligible", "moves"), ()),
    "shedding": (Shedding, ("source", "target", "rate"), ()),
    "birth": (Birth, ("target", "rate"), ()),
    "death": (Death, ("rate",), ("source",)),
    "ageing": (Ageing, (), ("days",)),
}


def _resolved(place: str, values: Mapping[str, Any], people: People) -> dict[str, Any]:
    resolved = {}
    for key, value in values.items():
        with about(f"{place}.{key}"):
            plain = key == "protection" or isinstance(value, bool)
            resolved[key] = value if plain else people.varying(value)
    return resolved


def _options(settings: ScenarioFile, name: str, people: People) -> dict[str, Any] | None:
    """What a resource's table says about how it works, as against how much of it there is."""
    section: Section | None = getattr(settings, name)
    if section is None:
        # A supply under [resources] switches its part of the ready-made model on, with defaults.
        piled = [each for pile in (settings.stockpiles or {}).values() for each in pile.resources]
        supplied = name in (*(settings.resources or {}), *piled)
        return {} if supplied and settings.model is None else None
    given = {
        key: value
        for key, value in section.given().items()
        if key not in SupplySection.model_fields
    }
    return _resolved(name, given, people)


def build_model(settings: ScenarioFile, people: People) -> AbstractModel:
    model = _mean_field(settings, people)
    closure = closure_of(settings, people)
    if closure == "auto":
        closure = "edge-based" if _follows_edges(settings, model, people) else "mean-field"
    if closure == "mean-field":
        return model
    with about("disease.closure"):
        return MessagePassing(model) if people.population.by_person else EdgeBased(model)


def closure_of(settings: ScenarioFile, people: People) -> str:
    """A missing closure means mean-field, except for individuals."""
    missing = "closure" not in settings.disease.model_fields_set
    return "auto" if missing and people.population.by_person else settings.disease.closure


def _follows_edges(settings: ScenarioFile, model: AbstractModel, people: People) -> bool:
    """Whether the edge-based closure, or message passing, can represent a scenario."""
    on_transitions = any(each.transitions for each in (settings.measures or {}).values())
    if people.population.degrees is None or people.population.layers or on_transitions:
        return False
    declared = model.as_declared("A closure")
    season = people.varying(settings.disease.transmission)
    by_group = season is not None and np.ndim(first_value(season)) > 0
    if by_group and not people.population.by_person:
        return False
    levels = [move.susceptibility for move in of_kind(declared, Infection)]
    return not (traced(levels) or edge_based_fault(declared))


def _names_only_paper_flows(settings: ScenarioFile) -> bool:
    named = set(settings.objective.flows or ())
    for counted in [*(settings.constraints or []), *(settings.outcomes or {}).values()]:
        named.update(counted.flow or ())
    return named <= _PAPER_FLOWS


def _mean_field(settings: ScenarioFile, people: People) -> AbstractModel:
    strength = settings.disease.given("r0", "beta")
    course = _resolved("disease", settings.disease.given(*_COURSE), people)
    tests = _options(settings, "testing", people)
    doses = _options(settings, "vaccination", people)
    if settings.model is not None:
        if stray := [*course, *(tests or {}), *(doses or {})]:
            raise InputError(
                f"{listing(stray)} belongs to the ready-made model, and would be ignored beside "
                "[model]. Remove it, and say the same in the transitions."
            )
        with about("model"):
            return _declared(settings, settings.model, strength, people)
    if other := [name for name in settings.resources or {} if name not in _READY_MADE]:
        raise InputError(
            f"resources: the ready-made model knows {listing(_READY_MADE)}, and not "
            f"{listing(other)}. Declare a [model] with an intervention for each resource."
        )
    if "infectious_days" not in course:
        raise InputError("disease.infectious_days is missing. Add it, or declare a [model].")
    latent = course.get("latent_days", 0)
    if not traced(latent) and not isinstance(latent, Schedule) and not np.any(latent):
        course.pop("latent_days", None)
    with about("disease"):
        # The paper's own models serve wherever the scenario asks for nothing that they lack.
        is_steady = not isinstance(course["infectious_days"], Schedule)
        if len(course) == 1 and is_steady and _names_only_paper_flows(settings):
            if doses is None and tests is not None and set(tests) <= {"isolated_transmission"}:
                return TestingModel(people.population, **strength, **course, **tests)
            if tests is None and doses == {}:
                return VaccinationModel(people.population, **strength, **course)
        return standard_model(
            people.population,
            **strength,
            **course,
            testing=None if tests is None else Testing(**tests),
            vaccination=None if doses is None else Vaccination(**doses),
        )


def _is_rest(value: Any) -> bool:
    return isinstance(value, str) and value == "rest"


def _names(names: Any, people: People) -> Any:
    """A name or a list as it is; a table with its values resolved, and one `"rest"` filled in."""
    if not isinstance(names, dict):
        return names
    known = {name: people.varying(value) for name, value in names.items() if not _is_rest(value)}
    if len(names) - len(known) > 1:
        raise InputError('only one share can be "rest".')
    if len(names) == len(known):
        return known
    shares = list(known.values())
    if any(isinstance(share, Schedule) for share in shares):
        rest = Remainder([varying("a share", share) for share in shares])
    else:
        rest = numpy_for(known).maximum(1 - sum(shares), 0.0)
    return {name: known.get(name, rest) for name in names}


def _resource(name: str) -> str:
    """The two that have tables of their own are keywords, in any letter case."""
    return plain_key(name) if plain_key(name) in _READY_MADE else name


def _argument(key: str, value: Any, people: People) -> Any:
    if key in ("target", "eligible", "by"):
        return _names(value, people)
    if key == "moves":
        return {source: _names(target, people) for source, target in value.items()}
    if key == "imported":
        return people.varying(value, people.counts)
    if key == "resource":
        return _resource(value)
    return value if key in ("name", "source", "stages") else people.varying(value)


def _transition(section: TransitionSection, people: People) -> AbstractTransition:
    kind, required, optional = _TRANSITIONS[section.kind]
    given = section.given()
    del given["kind"]
    alias = {"source": "from", "target": "to"}
    if missing := [alias.get(key, key) for key in required if key not in given]:
        raise InputError(f"a transition of this kind needs {listing(missing)}.")
    allowed = ("name", *required, *optional)
    if stray := [alias.get(key, key) for key in given if key not in allowed]:
        raise InputError(f"{listing(stray)} does not go with this kind. Remove it.")
    if kind is Ageing and isinstance(section.days, Timed):
        raise InputError("the width of an age band takes no schedule.")
    arguments = {key: _argument(key, value, people) for key, value in given.items()}
    if kind is Death:
        arguments["sources"] = arguments.pop("source", None)
    elif isinstance(section.source, list):
        raise InputError("only a death takes a list under from. Use a transition for each.")
    return kind(**arguments)


def _declared(
    settings: ScenarioFile, section: ModelSection, strength: dict[str, Any], people: People
) -> CompartmentModel:
    transitions = []
    for number, transition in enumerate(section.transitions, 1):
        with about(f"transition {number}"):
            transitions.append(_transition(transition, people))
    placed = {}
    for key, names in section.given("infectious", "start", "seed", "reservoirs").items():
        with about(key):
            placed[key] = _names(names, people)
    are_places = settings.population.given("mobility", "mixing") and not people.population.crossed
    usual = "group" if are_places and section.reservoirs else None
    return CompartmentModel(
        people.population,
        section.compartments,
        transitions,
        absent=section.absent,
        reservoirs_by=section.reservoirs_by or usual,
        **placed,
        **strength,
    )


def build_objective(settings: ScenarioFile, people: People) -> Objective:
    terms = settings.objective.given("flows", "days_in", "unit_costs", "squared_costs")
    weights: dict[str, Any] = {
        key: _resolved(f"objective.{key}", terms[key], people) for key in terms
    }
    return Objective(**weights, name=settings.objective.name)
