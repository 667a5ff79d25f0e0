"""SimPy's constants, exceptions and small value classes, which gain nothing from being compiled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

PENDING = object()
Infinity = float("inf")


class EmptySchedule(Exception):
    """No event is left to process."""

    __module__ = "simpy.core"


class StopSimulation(Exception):
    """Ends `Environment.run`, which returns the first argument."""

    __module__ = "simpy.core"

    @classmethod
    def callback(cls, event: Any) -> None:
        """Stops the run with the outcome of `event`."""
        raise cls(event.value) if event.ok else event._value


class ConditionValue:
    """The events of a condition that were processed, in the condition's order, mapped to their values."""

    __module__ = "simpy.events"

    def __init__(self) -> None:
        self.events: list[Any] = []

    def __contains__(self, key: Any) -> bool:
        return key in self.events

    def __getitem__(self, key: Any) -> Any:
        if key in self.events:
            return key._value
        raise KeyError(str(key))

    def __iter__(self) -> Iterator[Any]:
        return self.keys()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, dict):
            return self.todict() == other
        return self.events == other.events if isinstance(other, ConditionValue) else NotImplemented

    def __repr__(self) -> str:
        return f"<ConditionValue {self.todict()}>"

    def keys(self) -> Iterator[Any]:
        return (each for each in self.events)

    def values(self) -> Iterator[Any]:
        return (each._value for each in self.events)

    def items(self) -> Iterator[tuple[Any, Any]]:
        return ((each, each._value) for each in self.events)

    def todict(self) -> dict[Any, Any]:
        return {each: each._value for each in self.events}


class Preempted:
    """The cause of the interrupt that a pre-empted process gets."""

    __module__ = "simpy.resources.resource"

    def __init__(self, by: Any, usage_since: Any, resource: Any) -> None:
        self.by = by
        self.usage_since = usage_since
        self.resource = resource


class PriorityItem(NamedTuple):
    """An item for a priority store, ordered by its priority alone."""

    priority: Any
    item: Any

    def __lt__(self, other: Any) -> bool:
        return self.priority < other.priority


PriorityItem.__module__ = "simpy.resources.store"


def accept_any(item: object) -> bool:
    """The filter of a request that names none."""
    return True


def all_events(events: tuple[Any, ...], count: int) -> bool:
    """The test of a condition that waits for all its events."""
    return count == len(events)


def any_events(events: tuple[Any, ...], count: int) -> bool:
    """The test of a condition that waits for one of its events, if it has any."""
    return count > 0 or not events


# They are static methods of Condition, and pickle finds them there.
for _test in (all_events, any_events):
    _test.__module__, _test.__qualname__ = "simpy.events", f"Condition.{_test.__name__}"
