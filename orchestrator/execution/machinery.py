"""The processes that outlast one stage's simulation: the template process and the Ray instance.

A command runs within `machinery()`, so that its stages share them, and so that they end while the report is written.
This module imports little, since it is entered before anything else.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from orchestrator.common.template_process import start_template, template_held

if TYPE_CHECKING:
    from orchestrator.execution.ray.instance import Instance


class Machinery:
    """What a command's stages share. `endings` holds what must be waited for before the command returns."""

    def __init__(self, endings: ExitStack) -> None:
        self.endings = endings
        self.later_stages = 0  # that wait for the one that is running
        self._instance: Instance | None = None

    def ray(self, cluster: str) -> "Instance":
        """The instance for this cluster, which need not have started. A process can use only one at a time."""
        from orchestrator.execution.ray.instance import Instance

        if self._instance and (self._instance.cluster != cluster or self._instance.is_ending):
            self._instance.close()
            self._instance = None
        if self._instance is None:
            self._instance = Instance(cluster)
            self.endings.callback(self._instance.close)
        return self._instance

    def finish_stage(self) -> None:
        """Lets Ray begin to shut down, unless a later stage may want it."""
        if self._instance and not self.later_stages:
            self._instance.begin_closing()


_current: ContextVar[Machinery | None] = ContextVar("machinery", default=None)


@contextmanager
def machinery(expects_child: bool = False) -> Iterator[Machinery]:
    """Gives the enclosing context's machinery, or else a new one whose processes are gone when this context ends.

    With `expects_child`, the template process starts now, so that its imports overlap ours.
    """
    with ExitStack() as stack:
        if (shared := _current.get()) is None:
            stack.enter_context(template_held())
            shared = Machinery(stack.enter_context(ExitStack()))
            stack.callback(_current.reset, _current.set(shared))
        if expects_child:
            start_template()
        yield shared


@contextmanager
def upstream_stage() -> Iterator[None]:
    """A context for a stage that leaves Ray running for those after it."""
    with machinery() as shared:
        shared.later_stages += 1
        try:
            yield
        finally:
            shared.later_stages -= 1
