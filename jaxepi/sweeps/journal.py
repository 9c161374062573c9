"""Finished batches on disk, from which a sweep resumes."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from ..errors import InputError, about
from ..io.store.fingerprint import fingerprint, matches
from ..io.store.output import check_format, replace_files
from ..io.tables.plans import MEASURES_FILE
from ..scenario.load import Scenario
from ..scenario.schema import FileSection
from ..scenario.settings import as_plain, validated
from .batches import Row
from .job import FAILED, INVALID, Job
from .points import Points

FORMAT = 1
_INPUTS = "inputs.json"


def _named_files(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        yield value["file"]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _named_files(item)


def _file_digests(scenario: Scenario, points: Points) -> dict[str, str]:
    varied = {
        value for values in points.columns.values() for value in values if isinstance(value, str)
    }
    digests = {}
    named = set(_named_files(scenario.settings))
    for past in scenario.sections.time.history or []:  # It may be a folder, or one file of two.
        path = Path(past.file)
        named |= {str(path / "plan.csv"), *(str(p / MEASURES_FILE) for p in (path, path.parent))}
    for name in sorted(named | varied):
        path = FileSection(file=name).locate(scenario.path.parent).file
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return digests


def _inputs(job: Job, points: Points) -> dict[str, Any]:
    values = json.dumps([points.columns, points.is_grid]).encode()
    return {
        "scenario": job.scenario.settings,
        "data files": _file_digests(job.scenario, points),
        "values swept": hashlib.sha256(values).hexdigest(),
        "plan": [job.plan is not None and fingerprint(job.plan), job.optimise],
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
    }


class Journal:
    """A folder with the sweep's inputs, and one small file for each finished batch."""

    def __init__(self, folder: Path, job: Job, points: Points, force: bool):
        self._folder = folder / "batches"
        inputs = json.loads(json.dumps({"format": FORMAT, **_inputs(job, points)}))
        path = self._folder / _INPUTS
        try:
            earlier = _read(path) if path.exists() else None
            changed = [] if earlier is None else _changes(path, earlier, inputs, job)
        except InputError:
            if not force:
                raise
            earlier, changed = None, []
        if changed and not force:
            raise InputError(
                f"{folder}: this holds a sweep with other inputs (changed: {', '.join(changed)}), "
                "so it cannot be resumed. Choose another folder, or start again with --force."
            )
        resumes = earlier is not None and not changed
        if earlier is not None and resumes:
            inputs["data files"] = earlier["data files"] | inputs["data files"]
        if not resumes or inputs != earlier:
            stale = dict.fromkeys(batch.name for batch in self._batches() if not resumes)
            replace_files(self._folder, {**stale, _INPUTS: json.dumps(inputs, indent=1).encode()})

    def _batches(self) -> Iterator[Path]:
        return self._folder.glob("batch-*.json")

    def rows(self) -> Iterator[tuple[int, Row]]:
        for path in self._batches():
            yield from ((int(index), row) for index, row in _final(_read(path)).items())

    def add(self, rows: Mapping[int, Row]) -> None:
        if rows := _final(rows):
            path = self._folder / f"batch-{min(rows):08}.json"
            kept = _final(_read(path)) if path.exists() else {}
            replace_files(self._folder, {path.name: json.dumps(kept | rows).encode()})


def _final(rows: Mapping[Any, Row]) -> dict[Any, Row]:
    """The rows that need no second try. A refusal may come of a file that was briefly missing."""
    return {index: row for index, row in rows.items() if row["status"] not in (FAILED, INVALID)}


def _changes(path: Path, earlier: dict[str, Any], inputs: dict[str, Any], job: Job) -> list[str]:
    """What differs from the stored inputs, once those are put as this version would put them."""
    with about(path):
        check_format(earlier.get("format"), FORMAT)
        stored = earlier | {"scenario": as_plain(validated(earlier.get("scenario", {})))}
    if missing := [key for key in inputs if type(stored.get(key)) is not type(inputs[key])]:
        return missing
    if stored["plan"] and matches(stored["plan"][0], job.plan):
        stored["plan"] = [inputs["plan"][0], *stored["plan"][1:]]
    # A file that is missing at either time cannot be said to have changed.
    stored["data files"] = {
        n: stored["data files"].get(n, d) for n, d in inputs["data files"].items()
    }
    return [key for key in inputs if key != "format" and stored.get(key) != inputs[key]]


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: this is damaged ({error}). Delete it to redo its work."
        ) from None
