"""Puts a model on the SimPy that a run would give it: the native kernel, or else stock SimPy, with the reason."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from engines.interface import Design
from engines.modelling.model import Model
from orchestrator.experiment.experiment import Experiment
from orchestrator.loading.simpy_swap import KernelFault, NotSwappable, SimPySwap, stock_note, why_unavailable


class NeedsStock(Exception):
    """The kernel could not run the model, so the profile must start again on stock SimPy. The text follows "since"."""


class Loaded(NamedTuple):
    """A version of the model, with designs in its terms."""

    model: Model
    designs: Sequence[Design]
    is_on_kernel: bool = False
    note: str = ""  # which SimPy it has, if any


@contextmanager
def loaded_as_in_run(experiment: Experiment, designs: Sequence[Design], why_stock: str) -> Iterator[Loaded]:
    """The model to replicate inside the block. `why_stock` is empty unless the kernel has been tried in vain."""
    model, swap = experiment.model, SimPySwap(experiment.source, experiment.model)
    if not swap.is_wanted(designs):
        yield Loaded(model, designs)
    elif reason := why_stock or ("compile=false" if not experiment.config.compile else why_unavailable()):
        yield Loaded(model, designs, note=stock_note(model.name, reason))
    else:
        try:
            with swap.active(designs) as (native, translated):
                yield Loaded(native, translated, True, f"{model.name} runs on the native SimPy kernel.")
        except (NotSwappable, KernelFault) as obstacle:
            raise NeedsStock(str(obstacle)) from None
