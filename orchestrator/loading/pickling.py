"""Pickles code that workers cannot import.

This is cloudpickle, which sends the functions and classes of a notebook or a script by value. `dumps` extends that to
the user's modules, and the result is read with plain `pickle.loads`.
"""

import io
import marshal
import pickle
import pkgutil
import uuid
from collections.abc import Callable, Sequence
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from engines.runtime.generators import GLOBAL_GENERATORS

_ADDRESSES = {id(generator): address for address, generator in GLOBAL_GENERATORS.items()}


class _Pickler(cloudpickle.Pickler):
    """Keeps code objects whole, and refers to the global random generators rather than copying them."""

    def reducer_override(self, value: Any) -> Any:
        # cloudpickle drops a function's file name, which tracebacks and the compiler need.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        # SciPy's distributions hold NumPy's global generator, and a copy of that would never be seeded.
        if id(value) in _ADDRESSES:
            return pkgutil.resolve_name, (_ADDRESSES[id(value)],)
        return super().reducer_override(value)


def _dumps(value: Any) -> bytes:
    data = io.BytesIO()
    _Pickler(data).dump(value)
    return data.getvalue()


def dumps(value: Any, by_value: Sequence[ModuleType] = ()) -> bytes:
    """These modules travel as they are in memory, unless they hold something that cannot."""
    modules = [each for each in by_value if each.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _dumps(value)
    except Exception:
        if not modules:
            raise
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return _dumps(value)


class SeparateClasses:
    """Unpickles with classes of its own.

    cloudpickle gives each class that travels by value an id, and loads that class only once in a process. Here the ids
    get a suffix, so the pickles that one instance loads share their classes with each other, and with no others.
    """

    def __init__(self) -> None:
        self._suffix = uuid.uuid4().hex

    def loads(self, data: bytes) -> Any:
        """As `pickle.loads`."""
        with_suffix = self._with_suffix

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                found = super().find_class(module, name)
                is_maker = module.startswith("cloudpickle") and name.startswith("_make_skeleton_")
                return with_suffix(found) if is_maker else found

        return Unpickler(io.BytesIO(data)).load()

    def _with_suffix(self, make_class: Callable[..., type]) -> Callable[..., type]:
        def make(*arguments: Any) -> type:
            *definition, class_id, extra = arguments
            return make_class(*definition, class_id + self._suffix, extra)

        return make
