"""Decides how a worker runs a shard's replications: in its own process or the fork server, and with which SimPy."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

from engines.collector import ResultCollector
from engines.compiler.cache import compiling
from engines.fallback import Difference, Tier
from engines.interface import Design, Engine
from engines.modelling.model import Model
from engines.runtime.functions import state_of
from orchestrator.config.packaged import load_class
from orchestrator.errors import ExperimentError
from orchestrator.execution.fork_server import ForkServer, Launch, Reply, Request, ServerLost
from orchestrator.execution.fresh_check import Sample, Variables
from orchestrator.execution.shards import Shard
from orchestrator.execution.state_watch import StateWatch
from orchestrator.loading.model_source import ModelSource
from orchestrator.loading.simpy_swap import (
    KernelFault,
    KernelUse,
    NotSwappable,
    SimPySwap,
    kernel_watch,
    stock_note,
    why_unavailable,
)


class Replicator:
    """Runs shards for one worker, and watches the variables of whichever version of the model it runs.

    Args:
        source: Where the model came from.
        model: The model as it was loaded, with stock SimPy if it uses any.
        compile: Whether the SimPy kernel may be used.
        timeout: The seconds that the fork server allows one replication.
        drop_prints: Discards what has been printed since the shard began.
        on_reply: Gets each reply of the fork server, for its record of files.
    """

    def __init__(
        self,
        source: ModelSource,
        model: Model,
        compile: bool,
        timeout: float | None,
        drop_prints: Callable[[], object],
        on_reply: Callable[[Reply], None],
    ) -> None:
        self.source, self.model, self.compile, self.timeout = source, model, compile, timeout
        self.state_watch = StateWatch(model)
        self._drop_prints, self._on_reply = drop_prints, on_reply
        self._swap = SimPySwap(source, model)
        self._native_engines: dict[str, Engine] = {}  # for the SimPy kernel's version of the model
        self._server: ForkServer | None = None

    @cached_property
    def launch(self) -> Launch:
        """What fresh processes start from, as it stood when first asked for."""
        return Launch.now(self.source)

    def may_use_kernel(self, target: str, tier: Tier, designs: Sequence[Design]) -> bool:
        """Whether the model uses SimPy, and nothing that is known beforehand keeps the native kernel from it."""
        return tier < Tier.INTERPRETER and self._swap.is_wanted(designs) and not self._why_stock(target)

    def _why_stock(self, target: str) -> str | None:
        """Why a SimPy model cannot have the kernel under this engine, as far as that is known without loading it."""
        if not self.compile:
            return "compile=false"
        if not load_class(target).__module__.startswith("engines."):
            return "the kernel is checked only under the bundled engines"
        try:
            _ = self.launch
        except ExperimentError:
            return "the kernel is checked in a fresh process, and the model cannot be sent to one"
        return self._why_unavailable

    @cached_property
    def _why_unavailable(self) -> str | None:
        return why_unavailable()

    def run(self, engine: Engine, shard: Shard, collector: ResultCollector) -> bool:
        """Runs a shard on the SimPy kernel if it may, and else on `engine`. Returns whether the kernel was at work."""
        if shard.tier < Tier.INTERPRETER and self._swap.is_wanted(shard.designs):
            try:
                if reason := self._why_stock(shard.target):
                    raise NotSwappable(reason)
                use = self._run_on_kernel(shard, collector)
                if use.refusal:
                    raise KernelFault(use.refusal)
                return use.is_used or bool(collector.failures)  # The kernel may have caused those.
            except NotSwappable as obstacle:
                collector.note(stock_note(self.model.name, str(obstacle)))
            except (KernelFault, ServerLost) as fault:
                text = str(fault) if isinstance(fault, KernelFault) else "a fresh process with the kernel died"
                collector.difference = Difference(Tier.INTERPRETER, text)
                return False
        self.run_as_loaded(engine, shard, collector)
        return False

    def run_as_loaded(self, engine: Engine, shard: Shard, collector: ResultCollector) -> None:
        """Runs a shard without the SimPy kernel."""
        if _needs_server(shard):
            self._run_in_server(shard, collector, on_kernel=False)
        else:
            self.state_watch.follow(self.model, shard.designs if self.model.kind == "function" else ())
            engine.run(shard.designs, shard.replications, collector)

    def _run_on_kernel(self, shard: Shard, collector: ResultCollector) -> KernelUse:
        if _needs_server(shard):
            return self._run_in_server(shard, collector, on_kernel=True)
        kind = load_class(shard.target)
        if not self._native_engines:
            with compiling:  # Like compiling, loading is no part of the work.
                self._swap.load()
            self._drop_prints()  # The driver has logged what importing prints.
        with self._swap.active(shard.designs) as (model, designs):
            kernel_use = kernel_watch()
            if shard.target not in self._native_engines:
                self._native_engines[shard.target] = kind(model, False)
            self.state_watch.follow(model, designs)
            self._native_engines[shard.target].run(designs, shard.replications, collector)
        return kernel_use()

    def _run_in_server(self, shard: Shard, collector: ResultCollector, on_kernel: bool) -> KernelUse:
        """Runs a shard in the fork server, and takes over its results, prints and record of files."""
        self._server = self._server or ForkServer(self.launch, self.source)
        request = Request(
            load_class(shard.target), shard.designs, shard.replications, self.timeout, shard.seconds, shard.isolated
        )
        try:
            reply = self._server.run(request._replace(on_kernel=on_kernel))
        except ServerLost:
            self.close()
            raise
        collector.absorb(reply.collector)
        self._on_reply(reply)
        sys.stdout.write(reply.prints)
        return reply.kernel_use

    def variables(self, sample: Sample) -> Variables:
        """The variables of the version of the model that this process runs for such a sample."""
        with self._as_run(sample.design, sample.on_kernel) as (model, design):
            state = state_of(model.variant(design.params)[0])
            return Variables(state.snapshot.changed(), state.has_drawn)

    @contextmanager
    def _as_run(self, design: Design, on_kernel: bool) -> Iterator[tuple[Model, Design]]:
        if on_kernel and self._native_engines:
            with self._swap.active([design]) as (model, designs):
                yield model, designs[0]
        else:
            yield self.model, design

    def close(self) -> None:
        """Ends the fork server, if one was started."""
        if self._server:
            self._server.close()
            self._server = None


def _needs_server(shard: Shard) -> bool:
    return shard.isolated or (load_class(shard.target).forks and hasattr(os, "fork"))
