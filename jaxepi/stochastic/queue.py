"""People in the order of their next event: a binary heap whose times can be changed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .compiled import compiled


class Queue(NamedTuple):
    """All zeros is an empty queue. `heap` holds its length, and then the people from place 1 on."""

    heap: Int[np.ndarray, "*run place"]
    place: Int[np.ndarray, "*run person"]
    due: Float[np.ndarray, "*run person"]

    @classmethod
    def empty(cls, people: int, *runs: int) -> "Queue":
        heap = np.zeros((*runs, people + 1), np.int32)
        place = np.zeros((*runs, people), np.int32)
        return cls(heap, place, np.zeros((*runs, people)))


@compiled
def next_time(queue: Queue) -> float:
    return float(queue.due[queue.heap[1]]) if queue.heap[0] else np.inf


@compiled
def schedule(queue: Queue, person: int, time: float) -> None:
    """Set the time of a person's next event. Infinity takes the person out."""
    heap, place, due = queue
    at = place[person]
    if time < np.inf:
        due[person] = time
        if at == 0:
            heap[0] += 1
            at = heap[0]
    elif at == 0:
        return
    else:
        # The last in the heap fills the hole, and is then sifted into place.
        place[person] = 0
        person = int(heap[heap[0]])
        heap[0] -= 1
        if at > heap[0]:
            return
    # The new time may be earlier or later, so sift both ways. At most one of the loops moves.
    while at > 1 and due[heap[at // 2]] > due[person]:
        heap[at] = heap[at // 2]
        place[heap[at]] = at
        at //= 2
    while 2 * at <= heap[0]:
        left = 2 * at
        right_is_earlier = left < heap[0] and due[heap[left + 1]] < due[heap[left]]
        child = left + int(right_is_earlier)
        if due[heap[child]] >= due[person]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at] = person
    place[person] = at
