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
from ..scenario.load import Scenario
from ..scenario.schema import FileSection
from ..scenario.settings import as_plain, validated
from .job import Job, Row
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
    for name in sorted({*_named_files(scenario.settings), *varied}):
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
        if path.exists() and not force:
            earlier = _read(path)
            with about(path):
                check_format(earlier.get("format"), FORMAT)
                # Keys and checksums as this version would have written them.
                earlier["scenario"] = as_plain(validated(earlier.get("scenario", {})))
            if any(matches(stored, job.plan) for stored in earlier.get("plan", [])[:1]):
                earlier["plan"][0] = inputs["plan"][0]
            if changed := [
                key for key in inputs if key != "format" and earlier.get(key) != inputs[key]
            ]:
                raise InputError(
                    f"{folder}: this holds a sweep with other inputs (changed: "
                    f"{', '.join(changed)}), so it cannot be resumed. Choose another folder, or "
                    "start again with --force."
                )
        elif not path.exists() or path.read_bytes() != json.dumps(inputs, indent=1).encode():
            stale = dict.fromkeys(batch.name for batch in self._batches())
            replace_files(self._folder, {**stale, _INPUTS: json.dumps(inputs, indent=1).encode()})

    def _batches(self) -> Iterator[Path]:
        return self._folder.glob("batch-*.json")

    def rows(self) -> Iterator[tuple[int, Row]]:
        for path in self._batches():
            yield from ((int(index), row) for index, row in _read(path).items())

    def add(self, rows: Mapping[int, Row]) -> None:
        if rows:
            replace_files(self._folder, {f"batch-{min(rows):08}.json": json.dumps(rows).encode()})


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: this is damaged ({error}). Delete it to redo its work."
        ) from None
