"""Compares two runs of a replication to the bit, which is what the SimPy kernel promises."""

import numpy as np
import pyarrow as pa

from orchestrator.common import arrow
from orchestrator.store.parts import concatenate
from orchestrator.store.rows import Rows, by_output, differing_outputs


def outputs_with_other_bits(first: Rows, second: Rows) -> list[str]:
    """As `differing_outputs`, but without any tolerance."""
    names = differing_outputs(first, second)
    if "failures" in first or "failures" in second:
        return names
    one, other = by_output(first), by_output(second)
    return names + [name for name in one if name not in names and not _has_same_floats(one[name], other[name])]


def _has_same_floats(first: pa.Table, second: pa.Table) -> bool:
    """Whether two tables of one length have the same floats, the sign of zero included. All NaNs are alike."""
    for column in concatenate([first, second]).columns:
        if pa.types.is_floating(column.type):
            one, other = np.split(arrow.to_numpy(column), 2)
            is_same = (one == other) & (np.signbit(one) == np.signbit(other))
            if not np.all(is_same | (np.isnan(one) & np.isnan(other))):
                return False
    return True
