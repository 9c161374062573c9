"""Keeping only the contacts that are long, strong, close or recent enough."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from .contacts import Contacts, as_seconds

Kept = Bool[np.ndarray, " record"]
Values = Float[np.ndarray, " record"]


@dataclass(frozen=True)
class Filters:
    time_window: Sequence[Any] | None
    max_distance: float | None
    min_duration: float | None
    min_weight: float | None

    def apply(self, found: Contacts, kept: Kept | None) -> Kept | slice:
        """The records to keep. Single records are judged first, and then each pair's totals."""
        if all(value is None for value in vars(self).values()):
            return slice(None) if kept is None else kept
        kept = np.ones(len(found.first), bool) if kept is None else kept
        if self.time_window is not None:
            if len(self.time_window) != 2:
                raise InputError("time_window must be a start and an end, such as [0, 86400].")
            start, end = map(as_seconds, self.time_window)
            times = _measure(found, "time")
            lasting = found.measures["end"]() > start if "end" in found.measures else False
            inside = (lasting | (times >= start)) & (times < end)
            kept = _narrowed(found, kept, inside, "outside time_window")
            if "end" in found.measures and "duration" not in found.measures:
                spells = found.measures["end"]().clip(max=end) - times.clip(min=start)
                found.measures["duration"] = lambda: spells.clip(0)
        if self.max_distance is not None:
            near = _measure(found, "distance") <= self.max_distance
            kept = _narrowed(found, kept, near, "beyond max_distance")
        # Both totals are over the same records, whichever of the two filters comes first.
        judged = kept
        if self.min_duration is not None:
            long = _pair_totals(found, _durations(found) * judged) >= self.min_duration
            kept = _narrowed(found, kept, long, "of pairs whose total is below min_duration")
        if self.min_weight is not None:
            strong = _pair_totals(found, _measure(found, "weight") * judged) >= self.min_weight
            kept = _narrowed(found, kept, strong, "of pairs whose total is below min_weight")
        if not kept.any():
            raise InputError("the filters leave no contact at all. Check their values and units.")
        return kept

    def unused_weights(self, found: Contacts) -> list[str]:
        if self.min_weight is not None:
            return ["Weights are used only to filter: each contact left counts once."]
        if "weight" in found.measures:
            return ["Weights are not used: every contact counts once. See weighted and min_weight."]
        return []


def pair_weights(found: Contacts, kept: Kept | slice) -> Values:
    """For each record that is kept, its pair's total weight, or else its total duration."""
    timed = "duration" in found.measures or "time" in found.measures
    role = "duration" if timed and "weight" not in found.measures else "weight"
    values = _durations(found) if role == "duration" else _measure(found, role)
    if np.any(values[kept] < 0):
        raise InputError(f"a {role} of {values[kept].min():g} cannot scale transmission.")
    counted = np.zeros_like(values)
    counted[kept] = values[kept]
    totals = _pair_totals(found, counted)[kept]
    found.notes.append(
        f"Transmission along a contact is β times its total {role}, from {totals.min():g} to "
        f"{totals.max():g}."
    )
    return totals


def _narrowed(found: Contacts, kept: Kept, passed: Kept, why: str) -> Kept:
    found.notes.append(f"Dropped {np.sum(kept & ~passed):,} records {why}; their people stay.")
    return kept & passed


def _measure(found: Contacts, role: str) -> Values:
    if role not in found.measures:
        raise InputError(
            f"this needs each contact's {role}, and nothing here is plainly that. Name its "
            f"column with measure_columns = {{{role} = 3}}, or --measure {role}=3."
        )
    return found.measures[role]()


def _pairs(found: Contacts) -> Int[np.ndarray, " record"]:
    """A number for each record's pair of people, whichever of them comes first."""
    low = np.minimum(found.first, found.second)
    high = np.maximum(found.first, found.second)
    # Both ends in one integer sort much faster than rows of two.
    packed = (low.astype(np.int64) << 32) | high
    return np.unique(packed, return_inverse=True)[1]


def _durations(found: Contacts) -> Values:
    """A column of them; or each end less its start; or one tick of the clock for each sighting."""
    if "duration" not in found.measures and "end" in found.measures:
        # An open end is infinite, which would give NaN when a mask multiplies it by 0.
        return (found.measures["end"]() - _measure(found, "time")).clip(0, 1e300)
    if "duration" in found.measures or "time" not in found.measures:
        return _measure(found, "duration")
    ticks, when = np.unique(found.measures["time"](), return_inverse=True)
    if ticks.size < 2:
        return _measure(found, "duration")
    gaps, counts = np.unique(np.diff(ticks), return_counts=True)
    tick = gaps[counts.argmax()]
    found.notes.append(f"Counted each sighting as lasting {tick:g}, the usual gap between times.")
    # Two badges that see each other in one tick make one sighting.
    _, sightings = np.unique(_pairs(found) * ticks.size + when, return_index=True)
    durations = np.zeros(when.size)
    durations[sightings] = tick
    return durations


def _pair_totals(found: Contacts, values: Values) -> Values:
    """Each record's total for its pair. Without times, a reversed record restates the contact."""
    pairs = _pairs(found)
    forward = found.first <= found.second
    one_way = np.bincount(pairs, values * forward)
    back = np.bincount(pairs, values * ~forward)
    if "time" in found.measures:
        return (one_way + back)[pairs]
    # The 0 of a direction that is not listed must not win over a negative total.
    totals = np.select([back == 0, one_way == 0], [one_way, back], np.maximum(one_way, back))
    return totals[pairs]
