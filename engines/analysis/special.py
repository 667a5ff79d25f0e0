"""The special functions that every summary needs, without the wait for all of `scipy.special`.

They are SciPy's own compiled functions. Most of the time to import that package goes on wrapping them for other array
libraries, so their extension module is imported alone, under an empty stand-in for the package.
"""

import importlib
import importlib.util
import sys
import threading
from contextlib import suppress
from types import ModuleType

PACKAGE = "scipy.special"
NAMES = ("betainc", "ndtri", "stdtrit")


def _extension_alone() -> ModuleType:
    spec = importlib.util.find_spec(PACKAGE)
    if spec is None:
        raise ImportError(PACKAGE)
    sys.modules[PACKAGE] = importlib.util.module_from_spec(spec)
    try:
        return importlib.import_module(f"{PACKAGE}._ufuncs")
    finally:
        del sys.modules[PACKAGE]  # A later import of the package runs in full, and finds the extension loaded.


def _functions() -> ModuleType:
    # Another thread could find the stand-in, and take it for the package.
    if PACKAGE not in sys.modules and threading.active_count() == 1:
        with suppress(ImportError, AttributeError):  # SciPy may move its private modules.
            extension = _extension_alone()
            if all(hasattr(extension, name) for name in NAMES):
                return extension
    return importlib.import_module(PACKAGE)


_module = _functions()
betainc, ndtri, stdtrit = _module.betainc, _module.ndtri, _module.stdtrit
