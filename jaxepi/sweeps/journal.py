"""Finished batches on disk, from which a sweep resumes."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from ..compiling.programs import is_built_in
from ..control.policy import AbstractPolicy, Controller
from ..control.simulate import AnyPlan, simulate
from ..errors import InputError, about
from ..io.store.fingerprint import fingerprint, matches
from ..io.store.output import check_format, replace_files
from ..io.tables.plans import MEASURES_FILE, beside_plan
from ..scenario.load import Scenario
from ..scenario.schema import FileSection
from ..scenario.settings import as_plain, undone, validated
from .batches import Row
from .job import FAILED, INVALID, Job
from .points import Points

FORMAT = 1
_INPUTS = "inputs.json"


def _named_files(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if isinstance(value.get("file"), str):
            yield value["file"]
        yield from _named_files(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _named_files(item)


def _named(scenario: Scenario, points: Points) -> set[str]:
    """The files that some point cannot do without. Any text that is swept may name one."""
    swept = (value for values in points.columns.values() for value in values)
    return {*_named_files(scenario.settings), *(text for text in swept if isinstance(text, str))}


def _implied(scenario: Scenario, points: Points) -> set[str]:
    """The files that a history, be it a folder or a file, brings with it if they are there."""
    places = {past.file for past in scenario.sections.time.history or []}
    for key in undone(scenario.document, points.columns, by=["time.history"]):
        places.update(map(str, points.columns[key]))
    names = set()
    for place in places:
        path = Path(place.replace("\\", "/"))
        names |= {path / "plan.csv", path / MEASURES_FILE, beside_plan(path, MEASURES_FILE)}
    return set(map(str, names))


def _file_digests(scenario: Scenario, points: Points) -> dict[str, str]:
    for reading in scenario.readings.values():
        if reading.is_outdated:  # Its digest would vouch for rows made of its earlier content.
            raise InputError(
                f"{reading.path} has changed since it was read. Load the scenario again."
            )
    digests = {}
    for name in sorted(_named(scenario, points) | _implied(scenario, points)):
        path = FileSection(file=name).locate(scenario.path.parent).file
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return digests


def _plan_digest(job: Job) -> str | bool:
    plan = job.plan
    if plan is None:
        return False
    if not _has_own_code(plan):
        return fingerprint(plan)
    # A function's name says nothing of what it does, so the program that it makes is compared.
    problem = job.scenario.problem
    program = jax.jit(lambda: simulate(problem, plan).loss).lower().as_text()
    return hashlib.sha256(program.encode()).hexdigest()


def _has_own_code(plan: AnyPlan | None) -> bool:
    is_own_class = isinstance(plan, AbstractPolicy) and not is_built_in(plan)
    return is_own_class or isinstance(plan, Controller)


def _inputs(job: Job, points: Points) -> dict[str, Any]:
    values = json.dumps([points.columns, points.is_grid]).encode()
    return {
        "scenario": job.scenario.settings,
        "data files": _file_digests(job.scenario, points),
        "values swept": hashlib.sha256(values).hexdigest(),
        "plan": [_plan_digest(job), job.optimise],
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
    }


class Journal:
    """A folder with the sweep's inputs, and one small file for each finished batch."""

    def __init__(self, folder: Path, job: Job, points: Points, force: bool):
        self._folder = folder / "batches"
        # By way of JSON, so that they compare equal to stored ones, in which tuples are lists.
        inputs = json.loads(json.dumps({"format": FORMAT, **_inputs(job, points)}))
        path = self._folder / _INPUTS
        try:
            earlier = _read(path) if path.exists() else None
            changed = [] if earlier is None else _changes(path, earlier, inputs, job, points)
        except InputError:
            if not force:
                raise
            earlier = None
            changed = []
        if changed and not force:
            raise InputError(
                f"{folder}: this holds a sweep with other inputs (changed: {', '.join(changed)}), "
                "so it cannot be resumed. Choose another folder, or start again with --force."
            )
        stale = {}
        if earlier is None or changed:
            stale = dict.fromkeys(batch.name for batch in self._batches())
        elif inputs == earlier:
            return
        replace_files(self._folder, {**stale, _INPUTS: json.dumps(inputs, indent=1).encode()})

    def _batches(self) -> Iterator[Path]:
        return self._folder.glob("batch-*.json")

    def rows(self) -> Iterator[tuple[int, Row]]:
        for path in self._batches():
            for index, row in _final(_read(path)).items():
                yield int(index), row

    def add(self, rows: Mapping[int, Row]) -> None:
        final = _final(rows)
        if not final:
            return
        path = self._folder / f"batch-{min(final):08}.json"
        kept = _final(_read(path)) if path.exists() else {}
        replace_files(self._folder, {path.name: json.dumps(kept | final).encode()})


def _final(rows: Mapping[Any, Row]) -> dict[Any, Row]:
    """The rows that need no second try. A refusal may come of a file that was briefly missing."""
    return {index: row for index, row in rows.items() if row["status"] not in (FAILED, INVALID)}


def _changes(
    path: Path, earlier: dict[str, Any], inputs: dict[str, Any], job: Job, points: Points
) -> list[str]:
    """What differs from the stored inputs, once those are put as this version would put them."""
    with about(path):
        check_format(earlier.get("format"), FORMAT)
        stored = earlier | {"scenario": as_plain(validated(earlier.get("scenario", {})))}
    malformed = [key for key in inputs if type(stored.get(key)) is not type(inputs[key])]
    if malformed:
        return malformed
    if stored["plan"] and not _has_own_code(job.plan) and matches(stored["plan"][0], job.plan):
        stored["plan"] = [inputs["plan"][0], *stored["plan"][1:]]
    # Without a file that it names, a point was invalid and left no row. So that file may turn up.
    late = _named(job.scenario, points) - _implied(job.scenario, points)
    turned_up = {name: digest for name, digest in inputs["data files"].items() if name in late}
    stored["data files"] = dict(sorted((turned_up | stored["data files"]).items()))
    # As text, since the order of a table counts: ranges, for one, are drawn in theirs.
    return [
        key
        for key in inputs
        if key != "format" and json.dumps(stored[key]) != json.dumps(inputs[key])
    ]


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: this is damaged ({error}). Delete it to redo its work."
        ) from None
