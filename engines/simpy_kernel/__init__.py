"""A native kernel for unchanged SimPy models: the same classes and the same bits, compiled.

`modules` gives stand-ins for SimPy's modules, unless `why_unavailable` gives a reason. `usage` counts the environments
that models have made on the kernel, and the times that it raised `Unsupported`.
"""

from engines.simpy_kernel.availability import why_unavailable
from engines.simpy_kernel.counts import Unsupported, usage
from engines.simpy_kernel.stand_ins import modules

__all__ = ["Unsupported", "modules", "usage", "why_unavailable"]
