"""The shapes of values that compiled code can hold, and their layout as 64-bit words."""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from engines.compiler.primitives import as_real, as_word

LONGEST_TUPLE = 256
RANKS: dict[Any, int] = {bool: 0, int: 1, float: 2}


class Uncompilable(Exception):
    """Names the construct that keeps a model in the interpreter."""


class Group(NamedTuple):
    kind: Any  # tuple, or a named tuple's class
    items: tuple[Any, ...]


class Array(NamedTuple):
    item: type
    dimensions: int


Shape = Any  # bool, int, float, an IntEnum's class, a Group or an Array


def shape_of(value: Any) -> Shape | None:
    """None for anything but numbers, and tuples, lists and arrays of them."""
    kind = type(value)
    if kind is float or kind is bool:
        return kind
    if isinstance(value, int | np.integer):
        return (kind if isinstance(value, enum.IntEnum) else int) if -(2**63) <= value < 2**63 else None
    if isinstance(value, tuple | list):
        items = tuple(map(shape_of, value))
        if None in items or len(items) > LONGEST_TUPLE:
            return None
        return Group(kind if hasattr(kind, "_fields") else tuple, items)
    if kind is np.ndarray and value.ndim and (value.dtype.kind in "bi" or value.dtype == float):
        return Array({"b": bool, "i": int, "f": float}[value.dtype.kind], value.ndim)
    return float if isinstance(value, float) else bool if isinstance(value, np.bool_) else None


def parts(shape: Shape) -> Iterator[Shape]:
    """A shape and everything inside it."""
    yield shape
    for item in shape.items if isinstance(shape, Group) else ():
        yield from parts(item)


def width(shape: Shape) -> int:
    if isinstance(shape, Group):
        return sum(map(width, shape.items))
    return 1 + shape.dimensions if isinstance(shape, Array) else 1


def pack(shape: Shape, value: Any, words: list[int], arrays: list[np.ndarray]) -> None:
    """Appends to `words`, and to `arrays` whatever must stay alive while those are in use."""
    if isinstance(shape, Group):
        for item, member in zip(shape.items, value, strict=True):
            pack(item, member, words, arrays)
    elif isinstance(shape, Array):
        arrays.append(np.ascontiguousarray(value, dtype=shape.item))
        words += arrays[-1].ctypes.data, *arrays[-1].shape
    else:
        words.append(as_word(value + 0.0) if shape is float else int(value))


def unpack(shape: Shape, words: Iterator[int]) -> Any:
    if isinstance(shape, Group):
        return tuple.__new__(shape.kind, [unpack(item, words) for item in shape.items])
    word = next(words)
    try:
        return as_real(word) if shape is float else shape(word)
    except ValueError:  # Arithmetic led outside an IntEnum.
        return word


def template(shape: Shape, name_of: Callable[[type], str]) -> str:
    """Source for a value of this shape."""
    if isinstance(shape, Group):
        items = "".join(template(item, name_of) + ", " for item in shape.items)
        return f"({items})" if shape.kind is tuple else f"{name_of(shape.kind)}({items})"
    if isinstance(shape, Array):
        return f"_np.zeros({(1,) * shape.dimensions}, {shape.item.__name__})"
    return repr(shape() if shape in RANKS else 0)


def widen(shape: Shape, owner: str, seen: Any) -> Shape:
    """Makes room for `seen` in each named tuple called `owner`, or in the whole shape if that is "".

    `seen` is a rank, a list with an entry for each item, or None for no demand.
    """
    if not owner:
        return _join(shape, seen, outermost=True)
    if not isinstance(shape, Group):
        return shape
    if shape.kind is not tuple and alias(shape.kind) == owner:
        return _join(shape, seen, outermost=True)
    return Group(shape.kind, tuple(widen(item, owner, seen) for item in shape.items))


def _join(shape: Shape, seen: Any, outermost: bool = False) -> Shape:
    if seen is None:
        return shape
    if not isinstance(shape, Group):
        return list(RANKS)[seen] if seen > RANKS.get(shape, 1) else shape
    items = tuple(map(_join, shape.items, seen))
    if shape.kind is tuple and not outermost and len(set(shape.items)) == 1 and set(items) <= set(RANKS):
        # A tuple of like items stays so, or it could no longer be indexed by a variable.
        items = (max(items, key=RANKS.__getitem__),) * len(items)
    return Group(shape.kind, items)


def alias(kind: Any) -> str:
    """The name of a named tuple's twin in generated code."""
    return "_".join(["Tuple", kind.__name__, *kind._fields])
