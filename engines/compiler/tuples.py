"""Python's tuple operations for compiled models, where a state must keep one type throughout."""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, overload

from engines.compiler.native import WORD, Typed, fault_if

SCALARS = (types.Boolean, types.Integer, types.Float)
LONGEST_SELECTED = 8

# Typing leaves here the arguments for `shapes.widen` when a value does not fit the state.
demands: list[tuple[str, Any]] = []


def _rank(kind: Any) -> int:
    return next(rank for rank, family in enumerate(SCALARS) if isinstance(kind, family))


def _members(kind: Any, count: int) -> list[Any]:
    if isinstance(kind, types.List):
        return [kind.dtype] * count
    if isinstance(kind, types.BaseTuple) and len(kind) == count:
        return list(kind)
    raise TypingError(f"a {kind} where the state has a tuple of {count}")


def _shortfall(kind: Any, target: Any) -> Any:
    kind = kind.type if isinstance(kind, types.Optional) else kind
    if isinstance(target, types.BaseTuple):
        needs = list(map(_shortfall, _members(kind, len(target)), target))
        return needs if any(need is not None for need in needs) else None
    if not isinstance(kind, SCALARS):
        raise TypingError(f"a {kind} where the state has a number")
    return _rank(kind) if _rank(kind) > _rank(target) else None


def _require_room(target: Any, needs: Any, label: str) -> None:
    if needs is not None:
        named = isinstance(target, types.BaseNamedTuple)
        demands.append((target.instance_class.__name__ if named else label, needs))
        raise TypingError("a value that is wider than its place in the state")


def _cast(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    if isinstance(kind, types.Optional):
        value, kind = context.cast(builder, value, kind, kind.type), kind.type
    if isinstance(target, types.BaseTuple):
        if isinstance(kind, types.List):
            from numba.cpython.listobj import ListInstance

            source = ListInstance(context, builder, kind, value)
            fault_if(context, builder, builder.icmp_signed("!=", source.size, WORD(len(target))))
            items = [source.getitem(WORD(position)) for position in range(len(target))]
        else:
            items = cgutils.unpack_tuple(builder, value, len(target))
        triples = zip(items, _members(kind, len(target)), target, strict=True)
        return context.make_tuple(builder, target, [_cast(context, builder, *triple) for triple in triples])
    if isinstance(kind, types.Integer) and isinstance(target, types.Float):
        shifted = builder.add(context.cast(builder, value, kind, types.int64), WORD(2**53))
        fault_if(context, builder, builder.icmp_unsigned(">", shifted, WORD(2**54)))
    return context.cast(builder, value, kind, target)


@intrinsic(prefer_literal=True)
def conform(typing: Any, value: Any, template: Any, label: Any) -> Typed:
    """`value` as the template's type. `label` tells a plain state from a plain key in a demand."""
    if not isinstance(label, types.StringLiteral):
        return None
    target = types.unliteral(template)
    _require_room(target, _shortfall(value, target), label.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _cast(context, builder, values[0], value, target)

    return target(value, template, label), generate


@intrinsic(prefer_literal=True)
def replace_field(typing: Any, record: Any, field: Any, value: Any) -> Typed:
    if not isinstance(field, types.StringLiteral) or field.literal_value not in getattr(record, "fields", ()):
        return None
    position = record.fields.index(field.literal_value)
    if (need := _shortfall(value, record[position])) is not None:
        _require_room(record, [need if place == position else None for place in range(len(record))], "")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item = _cast(context, builder, values[2], value, record[position])
        return builder.insert_value(values[0], item, position)

    return record(record, field, value), generate


def _common(typing: Any, kinds: list[Any]) -> Any:
    kinds = [types.unliteral(kind) for kind in kinds]
    if kinds and all(isinstance(kind, SCALARS) for kind in kinds):
        return max(kinds, key=_rank)
    if kinds and all(isinstance(kind, types.BaseAnonymousTuple) and len(kind) for kind in kinds):
        item = _common(typing, [member for kind in kinds for member in kind])
        if len(set(kinds)) > 1 and len(set(map(len, kinds))) == 1 and item is not None:
            return types.UniTuple(item, len(kinds[0]))
    return kinds[0] if len(set(kinds)) == 1 else None


@intrinsic
def alike(typing: Any, values: Any) -> Typed:
    """A tuple such as (1, 0.5) with one type for all its items, so that it can be looped over."""
    item = _common(typing, list(values)) if isinstance(values, types.Tuple | types.NamedTuple) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if item is not None:
            return _cast(context, builder, arguments[0], values, signature.return_type)
        if context.enable_nrt:
            context.nrt.incref(builder, values, arguments[0])
        return arguments[0]

    return (values if item is None else types.UniTuple(item, len(values)))(values), generate


def _position(context: Any, builder: Any, index: Any, count: int) -> Any:
    index = builder.select(builder.icmp_signed("<", index, WORD(0)), builder.add(index, WORD(count)), index)
    fault_if(context, builder, builder.icmp_unsigned(">=", index, WORD(count)))
    return index


def _is_plain(kind: Any) -> bool:
    return all(map(_is_plain, kind)) if isinstance(kind, types.BaseTuple) else isinstance(kind, SCALARS)


@intrinsic
def item(typing: Any, values: Any, index: Any) -> Typed:
    """`values[index]`. Numba would branch on a tuple's index, which a random one mispredicts."""
    is_row = isinstance(values, types.UniTuple | types.NamedUniTuple) and _is_plain(values)
    if not (is_row and isinstance(index, types.Integer | types.Boolean)):
        return delegate(typing, operator.getitem, values, index)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        position = _position(context, builder, arguments[1], len(values))
        if len(values) > LONGEST_SELECTED:
            space = cgutils.alloca_once_value(builder, arguments[0])
            return builder.load(builder.gep(space, [WORD(0), position]))
        found, *others = cgutils.unpack_tuple(builder, arguments[0])
        for place, other in enumerate(others, 1):
            found = builder.select(builder.icmp_signed("==", position, WORD(place)), other, found)
        return found

    return values.dtype(values, types.int64), generate


@intrinsic
def with_item(typing: Any, values: Any, index: Any, value: Any) -> Typed:
    if not isinstance(values, types.BaseTuple) or not isinstance(index, types.Integer | types.Boolean):
        return delegate(typing, _with_list_item, values, index, value)
    common = _common(typing, [*values, value])
    if common is None or not _is_plain(common):
        return None
    result = types.UniTuple(common, len(values))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        position = _position(context, builder, arguments[1], len(values))
        new = _cast(context, builder, arguments[2], value, common)
        items = cgutils.unpack_tuple(builder, _cast(context, builder, arguments[0], values, result))
        chosen = [builder.icmp_signed("==", position, WORD(place)) for place in range(len(values))]
        items = [builder.select(here, new, old) for here, old in zip(chosen, items, strict=True)]
        return context.make_tuple(builder, result, items)

    return result(values, types.int64, value), generate


def delegate(typing: Any, function: Any, *arguments: Any) -> Typed:
    """Makes an intrinsic stand for Numba's own version of a function."""
    kind = typing.resolve_value_type(function)
    signature = typing.resolve_function_type(kind, arguments, {})
    if signature is None:
        return None

    def generate(context: Any, builder: Any, outer: Any, values: Any) -> Any:
        return context.get_function(kind, signature)(builder, values)

    return signature.return_type(*signature.args), generate


def _with_list_item(values: Any, index: int, value: Any) -> Any:
    changed = values.copy()
    changed[index] = value
    return changed


def as_list(values: Any) -> Any:
    """Stands in for a tuple whose length is known only at run time."""
    items = []
    for value in alike(values):
        items.append(value)
    return items


def sliceable(values: Any) -> Any:
    return as_list(values) if isinstance(values, tuple) else values


def as_tuple(values: Any) -> Any:
    return values if isinstance(values, tuple) else as_list(values)


def _same(values: Any) -> Any:
    return values


def _listed(values: Any) -> Any:
    return as_list(values)


def _choose(function: Any, for_tuples: Any, for_others: Any) -> None:
    def select(values: Any) -> Any:
        return for_tuples if isinstance(values, types.BaseTuple) else for_others

    overload(function, strict=False)(select)


overload(_with_list_item, strict=False)(lambda values, index, value: _with_list_item)
_choose(as_list, as_list, as_list)
_choose(sliceable, _listed, _same)
_choose(as_tuple, _same, _listed)
