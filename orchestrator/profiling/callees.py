"""Names the native function that a running frame is calling.

NumPy's draws, `print` and the SimPy kernel have no Python frames. But the caller's instruction has a position in the
source, where the call is written, and the names in that call can be looked up in the frame. None of the user's code is
run to do so.
"""

import ast
import bisect
import dis
import inspect
import types
from functools import cache, partial
from typing import Any

import numpy as np

from orchestrator.profiling import source
from orchestrator.profiling.stacks import Frame

NATIVE_DESCRIPTORS = (types.MemberDescriptorType, types.GetSetDescriptorType, types.MethodDescriptorType)
NATIVE_METHODS = ("cython_function_or_method", "instancemethod")  # by name, since no module exports these types
DRAWS = frozenset(name for name in dir(np.random.Generator) if not name.startswith("_"))
SIMPY_CALLS = frozenset(("timeout", "process", "request", "release", "succeed", "all_of", "any_of"))


@cache
def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def instruction(frame: types.FrameType) -> dis.Instruction:
    """The instruction that a frame is at."""
    instructions = _instructions(frame.f_code)
    return instructions[max(0, bisect.bisect_right(instructions, frame.f_lasti, key=lambda each: each.offset) - 1)]


def _call_at(frame: types.FrameType) -> ast.Call | None:
    """The call that a frame is making. Entering or leaving a `with` block counts as the call that opens it."""
    current, file = instruction(frame), frame.f_code.co_filename
    if not ("CALL" in current.opname or "WITH" in current.opname) or not current.positions:
        return None
    line, end_line, _, end_column = current.positions
    call = source.calls_by_end(file).get((end_line, end_column))
    if call and line and line >= call.lineno:
        return call
    statement = next(iter(source.enclosing(file, line or 0)), None)
    if isinstance(statement, ast.With) and isinstance(statement.items[0].context_expr, ast.Call):
        return statement.items[0].context_expr
    return None


def _attribute(owner: Any, name: str) -> Any:
    found = inspect.getattr_static(owner, name)
    if isinstance(found, NATIVE_DESCRIPTORS) or type(found).__name__ in NATIVE_METHODS:
        return getattr(owner, name)
    if isinstance(found, property):
        raise LookupError(name)
    return found


def _value(node: ast.expr, frame: types.FrameType) -> Any:
    """The value of names, attributes and items of lists or dicts. Any other expression raises LookupError."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            for names in (frame.f_locals, frame.f_globals, frame.f_builtins):
                if name in names:
                    return names[name]
        case ast.Attribute(owner, name):
            return _attribute(_value(owner, frame), name)
        case ast.Subscript(owner, key) if type(items := _value(owner, frame)) in (list, tuple, dict):
            return items[_value(key, frame)]
    raise LookupError(node)


def _described(callee: Any) -> Frame | None:
    while isinstance(callee, partial):
        callee = callee.func
    function = getattr(callee, "__func__", callee)
    if isinstance(function, types.FunctionType):
        return None  # It has a frame of its own.
    if isinstance(function, type):
        return Frame(function.__module__, function.__name__)
    if not inspect.isroutine(function):
        return Frame(type(function).__module__, type(function).__name__)
    name, owner = function.__name__, getattr(callee, "__self__", None)
    if owner is not None and not inspect.ismodule(owner):
        definer = next((each for each in type(owner).__mro__ if name in vars(each)), type(owner))
        return Frame(definer.__module__, name)
    return Frame(getattr(function, "__module__", None) or "builtins", name)


def native_callee(frame: types.FrameType, own_modules: frozenset[str]) -> Frame | None:
    """The class or native function that a frame is calling, unless it is defined in one of `own_modules`."""
    if (call := _call_at(frame)) is None:
        return None
    try:
        callee = _described(_value(call.func, frame))
    except Exception:  # The owner is a property or a call's result, so only the method's name is left to go by.
        name = source.called_name(call)
        if name in DRAWS:
            return Frame("numpy.random", name)
        return Frame("simpy", name) if name in SIMPY_CALLS else None
    return None if callee is None or callee.module in own_modules else callee
