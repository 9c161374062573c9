"""The keys of a scenario in plain words, for sentences that an official reads."""

import re
from collections.abc import Mapping
from typing import Any

# The first pattern that fits a key, less any number at its end, gives its words.
_WORDS = (
    (r"drift", "how transmission drifts from now on"),
    (r"disease\.r0", "the basic reproduction number"),
    (r"disease\.beta", "the rate of transmission"),
    (r"disease\.initial_infected.*", "the number infected at the start"),
    (r"disease\.drift\.(region_)?sd", "how much transmission drifts"),
    (r"disease\.drift\..*", "how transmission has drifted"),
    (r"disease\.transmission.*", "the course of transmission"),
    (r"disease\.imported.*", "the infections from outside"),
    (r"\w+\.(\w+)_days", r"the \1 period"),
    (r"initial\.([^.]+).*", r"the number in “\1” at the start"),
    (r"fit\.observe\.([^.]+)\.reported.*", r"the share of “\1” that is counted"),
    (r"fit\.observe\.([^.]+)\.delay.*", r"the delay in counting “\1”"),
    (r"fit\.observe\.([^.]+)\.weekdays", r"the weekly pattern of “\1”"),
    (r"fit\.(observe\.[^.]+\.)?size", "the dispersion of the counts"),
    (r"population\.contacts.*", "the amount of contact"),
    (r"parameters\.(.+)", r"“\1”"),
)
_TRANSITION = re.compile(r"model\.transitions\.(\d+)\.(\w+)\.?([^.]*).*")


def _of_transition(summary: Mapping[str, Any], number: int, field: str, target: str) -> str:
    transitions = summary.get("scenario", {}).get("model", {}).get("transitions", [])
    source = transitions[number - 1].get("from") if 0 < number <= len(transitions) else None
    if not isinstance(source, str):
        return f"the {field} of transition {number}"
    by_field = {
        "days": f"the stay in “{source}”",
        "rate": f"the rate of leaving “{source}”",
        "to": f"the share of “{source}” who go on to “{target}”",
    }
    return by_field.get(field, f"the {field} of “{source}”")


def _is_factor(summary: Mapping[str, Any], key: str) -> bool:
    """Whether a key is a number by which a column is multiplied, as in ["infectious_now", 1.2]."""
    given = summary.get("scenario", {})
    for name in key.split(".")[:-1]:
        given = given.get(name) if isinstance(given, Mapping) else None
    return isinstance(given, list) and isinstance(given[0], str)


def key_in_words(summary: Mapping[str, Any], key: str) -> str:
    """The elements of an array all have the words of the whole."""
    if found := _TRANSITION.fullmatch(key):
        return _of_transition(summary, int(found[1]), found[2], found[3])
    whole = re.sub(r"(\.\d+)+$", "", key)
    if _is_factor(summary, key):
        return f"the scale of {key_in_words(summary, whole)}"
    for pattern, words in _WORDS:
        if found := re.fullmatch(pattern, whole):
            return found.expand(words).replace("_", " ")
    return " ".join(part for part in whole.split(".") if not part.isdigit()).replace("_", " ")


def keys_in_words(summary: Mapping[str, Any], keys: Any) -> list[str]:
    return list(dict.fromkeys(key_in_words(summary, key) for key in keys))
