"""Models that move in continuous time, from event to event."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from engines.modelling.distributions import Distribution


class EventModel(ABC):
    """Subclass this as a frozen dataclass whose fields are the parameters.

    An event keeps its clock while it stays feasible, and draws a new lifetime after it fires or when
    it becomes feasible again. Ties fire lowest index first.
    """

    @abstractmethod
    def events(self) -> Mapping[str, Distribution]:
        """Each event's lifetime. An event's index is its position."""

    @abstractmethod
    def initial(self) -> Any:
        """The first state: any hashable value. A NamedTuple of numbers and tuples of them compiles."""

    @abstractmethod
    def feasible(self, state: Any, event: int) -> bool: ...

    @abstractmethod
    def fire(self, state: Any, event: int) -> Any:
        """The state after an event."""

    @abstractmethod
    def outputs(self, state: Any, time: float) -> Mapping[str, float]:
        """Numbers by name, at the end."""

    def speed(self, state: Any, event: int) -> float:
        """How fast a feasible event's remaining lifetime runs down."""
        return 1.0

    def levels(self, state: Any) -> Mapping[str, float]:
        """Numbers by name, to be averaged over time."""
        return {}
