"""When work leaves a fast path for a slower one. Every engine follows these two rules.

An error in compiled code is never the answer: that piece of work is repeated interpreted, which gives the model's own
error or the result. A difference that the audit finds condemns the whole path: all its results go, and the work starts
again on the next slower one.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from engines.errors import LimitError

Result = TypeVar("Result")


class Tier(enum.IntEnum):
    """The fastest way of running a model that is still trusted. Results folders store these numbers.

    For a function model, INTERPRETER means stock SimPy, and the others allow the native kernel.
    """

    LANES = 0
    SCALAR = 1
    INTERPRETER = 2


class NeedsInterpreter(Exception):
    """Compiled code met something that only Python can do, such as an integer beyond 64 bits."""


class Difference(NamedTuple):
    """What the audit found."""

    tier: Tier  # the one to fall back to
    text: str

    def note(self, model_name: str) -> str:
        """What the user is told."""
        way = "interpreted" if self.tier is Tier.INTERPRETER else "without vector lanes"
        return (
            f"The audit found a difference in {model_name}: {self.text}. "
            f"No result of that fast path is kept, and the model now runs {way}, which is slower."
        )


class Mismatch(Exception):
    """Carries a Difference out of the audit."""

    @property
    def difference(self) -> Difference:
        return self.args[0]


class Notes(Protocol):
    """The part of a ResultCollector that is needed to report a repeat."""

    compiled: bool

    def note(self, text: str) -> None: ...


def _note_repeat(model_name: str, notes: Notes) -> None:
    notes.compiled = False
    notes.note(f"{model_name} went beyond what compiled code can hold, so that work was repeated interpreted.")


def confirmed_error(
    error: BaseException, was_compiled: bool, repeat: Callable[[], BaseException | None], model_name: str, notes: Notes
) -> BaseException | None:
    """The error to report for a replication, or None if `repeat`, which runs it interpreted, succeeds."""
    if not was_compiled or isinstance(error, LimitError):
        return error
    true_error = repeat()
    if true_error is None:
        _note_repeat(model_name, notes)
    return true_error


def interpreted_if_needed(work: Callable[[bool], Result], model_name: str, notes: Notes) -> Result:
    """Does `work`, whose argument says whether it is the repeat that must be interpreted."""
    try:
        return work(False)
    except NeedsInterpreter:
        _note_repeat(model_name, notes)
    return work(True)
