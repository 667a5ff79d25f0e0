"""Keeps Python's cycle collector out of loops that make many objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

# With so many new objects alive, a collection is due (Python's default up to 3.12), or can wait no longer.
DUE_OBJECTS, DEFERRED_OBJECTS = 700, 20_000


@contextmanager
def collection_paused() -> Iterator[None]:
    """Turns the cycle collector off inside the block.

    Each full collection would search every object of the large libraries, and find nothing.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Tracked:
    """An object that the collector counts. Built-in containers may be reused without being counted."""


class DeferredCollection:
    """A context that moves collections from within replications to the calls of `catch_up` between them.

    By then most of a replication's objects have been freed, and are never searched. The `finally` blocks of the
    processes that it left suspended also run there, and not at some point of a later replication. Memory stays bounded,
    since a replication that piles up DEFERRED_OBJECTS is still interrupted.

    Args:
        is_wanted: If false, the collector is left as it is.
    """

    def __init__(self, is_wanted: bool = True) -> None:
        self._usual = gc.get_threshold()
        self._is_on = is_wanted and self._usual[0] > 0
        self._limit = max(self._usual[0], DEFERRED_OBJECTS)

    def __enter__(self) -> Self:
        if self._is_on:
            gc.set_threshold(self._limit)
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_on:
            gc.set_threshold(*self._usual)

    def catch_up(self) -> None:
        """Lets a collection that is overdue happen now. Python chooses the generation, as it would have."""
        if self._is_on and gc.get_count()[0] > DUE_OBJECTS:
            gc.set_threshold(DUE_OBJECTS)
            _Tracked()
            gc.set_threshold(self._limit)
