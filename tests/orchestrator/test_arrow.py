"""Our conversions to and from Arrow against Arrow's own."""

import math
import random

import numpy as np
import pyarrow as pa
import pytest

from orchestrator.common import arrow

CELLS = [None, True, False, 0, -7, 2**53 + 1, 2**70, 0.5, -0.0, math.nan, math.inf, "", "é", "\ud800", [1], np.int32(3)]


def outcome(convert, *arguments):
    try:
        array = convert(*arguments)
    except Exception as error:
        return type(error)
    array.validate(full=True)
    return array.type, repr(array.to_pylist())


@pytest.mark.parametrize("kind", [None, pa.bool_(), pa.int32(), pa.int64(), pa.float64(), pa.string()])
def test_lists_are_converted_or_refused_as_by_arrow(kind):
    rng = random.Random(0)
    for _ in range(1500):
        values = rng.choices(rng.sample(CELLS, rng.randint(1, 3)), k=rng.randint(0, 12))
        assert outcome(arrow.from_list, values, kind) == outcome(pa.array, values, kind), values


@pytest.mark.parametrize("dtype", [bool, np.int32, np.int64, np.uint8, float])
def test_arrays_go_both_ways_with_nulls_slices_and_chunks(dtype):
    rng = np.random.default_rng(0)
    for size in range(40):
        values = rng.integers(0, 3, 2 * size).astype(dtype)[::2]
        is_null = rng.random(size) < 0.2 if size % 2 else None
        array = arrow.from_numpy(values, is_null)
        assert array.equals(pa.array(values, mask=is_null))
        pieces = [array[size // 3 :], array[:0], array[1:12]]
        for column in (*pieces, pa.chunked_array(pieces), pa.chunked_array([], array.type)):
            ours, theirs = arrow.to_numpy(column), column.to_numpy(zero_copy_only=False)
            assert (ours.dtype, repr(ours.tolist())) == (theirs.dtype, repr(theirs.tolist()))
