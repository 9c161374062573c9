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
    if isinstance(value, dict):
        if isinstance(value.get("file"), str):
            yield value["file"]
        yield from _named_files(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _named_files(item)


def _file_digests(scenario: Scenario, points: Points) -> dict[str, str]:
    names = set(_named_files(scenario.settings))
    for values in points.columns.values():  # Any text that is swept may be the name of a file.
        names.update(value for value in values if isinstance(value, str))
    for past in scenario.sections.time.history or []:  # It may be a folder, or one file of two.
        place = Path(past.file)
        names.add(str(place / "plan.csv"))
        names.add(str(place / MEASURES_FILE))
        names.add(str(place.parent / MEASURES_FILE))
    digests = {}
    for name in sorted(names):
        path = FileSection(file=name).locate(scenario.path.parent).file
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return digests


def _inputs(job: Job, points: Points) -> dict[str, Any]:
    values = json.dumps([points.columns, points.is_grid]).encode()
    plan = False if job.plan is None else fingerprint(job.plan)
    return {
        "scenario": job.scenario.settings,
        "data files": _file_digests(job.scenario, points),
        "values swept": hashlib.sha256(values).hexdigest(),
        "plan": [plan, job.optimise],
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
            changed = [] if earlier is None else _changes(path, earlier, inputs, job)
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
        else:
            # A file that is missing now keeps its digest, to be checked when it is back.
            inputs["data files"] = earlier["data files"] | inputs["data files"]
            if inputs == earlier:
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


def _changes(path: Path, earlier: dict[str, Any], inputs: dict[str, Any], job: Job) -> list[str]:
    """What differs from the stored inputs, once those are put as this version would put them."""
    with about(path):
        check_format(earlier.get("format"), FORMAT)
        stored = earlier | {"scenario": as_plain(validated(earlier.get("scenario", {})))}
    malformed = [key for key in inputs if type(stored.get(key)) is not type(inputs[key])]
    if malformed:
        return malformed
    if stored["plan"] and matches(stored["plan"][0], job.plan):
        stored["plan"] = [inputs["plan"][0], *stored["plan"][1:]]
    # A file that is missing at either time cannot be said to have changed.
    stored["data files"] = {
        name: stored["data files"].get(name, digest)
        for name, digest in inputs["data files"].items()
    }
    return [key for key in inputs if key != "format" and stored.get(key) != inputs[key]]


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: this is damaged ({error}). Delete it to redo its work."
        ) from None
