"""Running totals: telling them from separate amounts, and taking back their corrections."""

import re

import numpy as np
from jaxtyping import Bool, Float

# A fall below more earlier totals than this, which is soon over, is itself the mistake.
_MOST_TAKEN_BACK = 7
_LONGEST_DIP = 3


def is_named_running(words: str) -> bool:
    """As are "cumulative" and "cumCases", but not "Cumbria" or "documented"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", words).casefold()
    return bool(
        re.search(r"\bcum(\b|case|death|dos|conf|test|hosp|sum|adm)|[ck]umul", spaced)
        or re.search(r"so ?far|to ?date|running", spaced)
    )


def standing(totals: Float[np.ndarray, " date"]) -> Bool[np.ndarray, " date"]:
    """The totals that no later one contradicts. The last always stands."""
    is_kept = np.ones(len(totals), bool)
    for at in np.flatnonzero(np.diff(totals) < 0) + 1:
        recovers = np.flatnonzero(totals[at : at + _LONGEST_DIP + 1] >= totals[at - 1])
        if recovers.size and np.sum(totals[:at] > totals[at]) > _MOST_TAKEN_BACK:
            is_kept[at : at + recovers[0]] = False
    least_later = np.minimum.accumulate(np.where(is_kept, totals, np.inf)[::-1])[::-1]
    return is_kept & (totals <= least_later)
