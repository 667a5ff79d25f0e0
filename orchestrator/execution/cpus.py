"""How many processors, and how much memory, this process may really use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def _control_groups(membership: Path) -> set[str]:
    """The relative paths of our control groups and those above them."""
    groups = ["/"]
    with suppress(OSError):
        groups += [line.split(":", 2)[2] for line in membership.read_text().splitlines()]
    return {each.as_posix().lstrip("/") for own in groups for each in (Path(own), *Path(own).parents)}


def _container_limits(root: Path, membership: Path) -> Iterator[float]:
    """CPU quotas of our control groups, in cgroup version 2 or 1."""
    for relative in _control_groups(membership):
        with suppress(OSError, ValueError):
            quota, period = (root / relative / "cpu.max").read_text().split()
            yield int(quota) / int(period)
        with suppress(OSError, ValueError):
            quota, period = (
                (root / "cpu" / relative / f"cpu.cfs_{name}_us").read_text() for name in ("quota", "period")
            )
            if int(quota) > 0:
                yield int(quota) / int(period)


def available_cpus(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The least of the affinity mask, the container's quota and Slurm's allocation, rounded down but at least 1."""
    limits: list[float] = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _container_limits(root, membership)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        allocated = os.environ.get(name, "")
        if allocated.isdigit():
            limits.append(int(allocated))
    return max(1, math.floor(min(limits)))


def available_memory(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The least of the machine's free bytes and the limits of our control groups."""
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    for relative in _control_groups(membership):
        for file in (root / relative / "memory.max", root / "memory" / relative / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)
