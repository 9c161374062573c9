"""From a scenario's tables to a model and an objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import numpy_for, traced
from ..control.objective import Objective
from ..errors import InputError, about, listing
from ..models.base import AbstractModel
from ..models.declared.compartments import CompartmentModel
from ..models.declared.structure import edge_based_fault, of_kind
from ..models.declared.transitions import AbstractTransition, Infection, Intervention, Progression
from ..models.edge_based import EdgeBased
from ..models.message_passing import MessagePassing
from ..models.paper import TestingModel, VaccinationModel
from ..models.schedule import first_value
from ..models.standard import Testing, Vaccination, standard_model
from .people import People
from .schema import ModelSection, ScenarioFile, Section, SupplySection, TransitionSection
from .values import plain_key

_COURSE = ("infectious_days", "latent_days", "immunity_days")
_READY_MADE = ("testing", "vaccination")
_PAPER_FLOWS = {"infection", "recovery"}
_TRANSITION_KEYS = {
    "infection": (("source", "target"), ("susceptibility",)),
    "progression": (("source", "target"), ("rate", "days")),
    "intervention": (("resource", "eligible", "moves"), ()),
}


def _resolved(place: str, values: Mapping[str, Any], people: People) -> dict[str, Any]:
    resolved = {}
    for key, value in values.items():
        with about(f"{place}.{key}"):
            plain = key == "protection" or isinstance(value, bool)
            resolved[key] = value if plain else people.by_group(value)
    return resolved


def _options(settings: ScenarioFile, name: str, people: People) -> dict[str, Any] | None:
    """What a resource's table says about how it works, as against how much of it there is."""
    section: Section | None = getattr(settings, name)
    if section is None:
        # A supply under [resources] switches its part of the ready-made model on, with defaults.
        supplied = name in (settings.resources or {})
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
    if people.population.degrees is None or people.population.layers:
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
            return _declared(settings.model, strength, people)
    if other := [name for name in settings.resources or {} if name not in _READY_MADE]:
        raise InputError(
            f"resources: the ready-made model knows {listing(_READY_MADE)}, and not "
            f"{listing(other)}. Declare a [model] with an intervention for each resource."
        )
    if "infectious_days" not in course:
        raise InputError("disease.infectious_days is missing. Add it, or declare a [model].")
    latent = course.get("latent_days", 0)
    if not traced(latent) and not np.any(latent):
        course.pop("latent_days", None)
    with about("disease"):
        # The paper's own models serve wherever the scenario asks for nothing that they lack.
        if len(course) == 1 and _names_only_paper_flows(settings):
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
    known = {name: people.by_group(value) for name, value in names.items() if not _is_rest(value)}
    if len(names) - len(known) > 1:
        raise InputError('only one share can be "rest".')
    rest = numpy_for(known).maximum(1 - sum(known.values()), 0.0)
    return {name: known.get(name, rest) for name in names}


def _transition(section: TransitionSection, people: People) -> AbstractTransition:
    required, optional = _TRANSITION_KEYS[section.kind]
    given = section.given()
    alias = {"source": "from", "target": "to"}
    if missing := [alias.get(key, key) for key in required if key not in given]:
        raise InputError(f"a transition of this kind needs {listing(missing)}.")
    allowed = ("kind", "name", *required, *optional)
    if stray := [alias.get(key, key) for key in given if key not in allowed]:
        raise InputError(f"{listing(stray)} does not go with this kind. Remove it.")
    numbers = {key: people.varying(given[key]) for key in optional if key in given}
    if section.kind != "intervention":
        kind = Infection if section.kind == "infection" else Progression
        return kind(given["source"], _names(section.target, people), name=section.name, **numbers)
    moves = {source: _names(target, people) for source, target in given["moves"].items()}
    eligible = _names(section.eligible, people)
    # The two resources that have tables of their own are keywords, in any letter case.
    resource = given["resource"]
    if plain_key(resource) in _READY_MADE:
        resource = plain_key(resource)
    return Intervention(resource, eligible=eligible, moves=moves, name=section.name)


def _declared(section: ModelSection, strength: dict[str, Any], people: People) -> CompartmentModel:
    transitions = []
    for number, transition in enumerate(section.transitions, 1):
        with about(f"transition {number}"):
            transitions.append(_transition(transition, people))
    placed = {}
    for key, names in section.given("infectious", "start", "seed").items():
        with about(key):
            placed[key] = _names(names, people)
    return CompartmentModel(
        people.population,
        section.compartments,
        transitions,
        absent=section.absent,
        **placed,
        **strength,
    )


def build_objective(settings: ScenarioFile, people: People) -> Objective:
    terms = settings.objective.given("flows", "days_in", "unit_costs", "squared_costs")
    weights: dict[str, Any] = {
        key: _resolved(f"objective.{key}", terms[key], people) for key in terms
    }
    return Objective(**weights, name=settings.objective.name)
