"""The compiled core of the workforce model: each person's career, event by event."""

import math
from typing import Any

import numpy as np
from numba import njit

RELEASE, ELIGIBLE, PUSH = range(3)
RANK, PLACE, NEXT = range(3)  # a person's rank, place among its promotable or -1, and next event
ENTERED, LEAVES = range(2)

inlined = njit(cache=True, inline="always")


@inlined
def _settle(heap: Any, places: Any, times: Any, size: int, place: int, person: int, time: float) -> None:
    """Puts a person's one pending event into the heap, starting from a free place."""
    while place > 0 and times[(place - 1) >> 1] > time:
        parent = (place - 1) >> 1
        heap[place], times[place] = heap[parent], times[parent]
        places[heap[place]], place = place, parent
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and times[child + 1] < times[child]
        if times[child] >= time:
            break
        heap[place], times[place] = heap[child], times[child]
        places[heap[place]], place = place, child
    heap[place], times[place], places[person] = person, time, place


@njit(cache=True)
def run_careers(
    rng: Any,
    survival: Any,
    attrition: Any,
    min_time: Any,
    push_after: Any,
    targets: Any,
    entry_times: Any,
    entry_ranks: Any,
    starters: int,
) -> Any:
    """Returns population, promotions and releases by year and rank.

    `entry_times` is sorted, and begins with the `starters` who are there already. A rank's survival is
    exponential at its `attrition`, or if that is negative, taken in turn from its row of `survival`.
    """
    years, ranks = targets.shape
    everyone = len(entry_times)
    people, clocks = np.empty((everyone, 3), np.int32), np.empty((everyone, 2))
    heap, places, times = np.empty(everyone, np.int32), np.empty(everyone, np.int32), np.empty(everyone)
    promotable, listed = np.empty((ranks, everyone), np.int32), np.zeros(ranks, np.int64)
    present, drawn, counts = np.zeros(ranks, np.int64), np.zeros(ranks, np.int64), np.zeros((3, years + 1, ranks))
    size, entered, year, now = 0, 0, 0, 0.0
    while year < years:
        person, rank, wanted = -1, -1, 0
        if entered >= starters:
            wanted = ranks - 1
            while wanted > 0 and not (present[wanted] < targets[year, wanted] and listed[wanted - 1] > 0):
                wanted -= 1
        next_entry, next_event = (
            entry_times[entered] if entered < everyone else math.inf,
            times[0] if size else math.inf,
        )
        if wanted > 0:
            person, rank = promotable[wanted - 1, int(rng.random() * listed[wanted - 1])], wanted
        elif min(next_entry, next_event) >= year + 1:
            year += 1
            now, counts[0, year] = float(year), present
            continue
        elif next_entry <= next_event or entered < starters:
            person, rank, now = entered, entry_ranks[entered], next_entry
            people[person, RANK], people[person, PLACE], places[person] = -1, -1, size
            counts[0, 0, rank] += entered < starters
            size, entered = size + 1, entered + 1
        else:
            person, now = heap[0], next_event
            rank = -1 if people[person, NEXT] == RELEASE else people[person, RANK] + (people[person, NEXT] == PUSH)
        old = people[person, RANK]
        if old >= 0 and old != rank:
            present[old] -= 1
            counts[1 if rank >= 0 else 2, year + 1, old] += 1
            place = people[person, PLACE]
            if place >= 0:
                listed[old] -= 1
                last = promotable[old, listed[old]]
                promotable[old, place] = last
                people[last, PLACE], people[person, PLACE] = place, -1
        if rank < 0:
            size -= 1
            if size:
                _settle(heap, places, times, size, 0, heap[size], times[size])
            continue
        if old != rank:
            present[rank] += 1
            people[person, RANK], clocks[person, ENTERED] = rank, now
            if attrition[rank] >= 0:
                clocks[person, LEAVES] = (
                    now + rng.standard_exponential() / attrition[rank] if attrition[rank] else math.inf
                )
            else:
                clocks[person, LEAVES] = now + survival[rank, drawn[rank]]
                drawn[rank] += 1
        is_eligible = old == rank or min_time[rank] == 0 or (person < starters and old < 0)
        if is_eligible:
            people[person, PLACE], promotable[rank, listed[rank]] = listed[rank], person
            listed[rank] += 1
        time, kind = (
            clocks[person, ENTERED] + (push_after[rank] if is_eligible else min_time[rank]),
            PUSH if is_eligible else ELIGIBLE,
        )
        if clocks[person, LEAVES] <= time:
            time, kind = clocks[person, LEAVES], RELEASE
        people[person, NEXT] = kind
        _settle(heap, places, times, size, places[person], person, time)
    return counts
