"""The text of the command or call that repeats a run. It is stored and shown, so it leaves out credentials."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.common.credentials import MASK, arguments_without_credentials, without_credentials

MAX_ITEMS, MAX_CHARACTERS, MAX_DEPTH = 100, 500, 6  # of one value; beyond these it is only described
SECRET_NAME = r"(?:password|passwd|secret|token|api_?key|access_?key|credentials?)"
# What may stand before a URL's host, and the value of a secret's name unless it is a number, as in a token bucket.
URL_USER = re.compile(r"(?<=://)(?!/)\S*@")
NAMED_SECRET = re.compile(rf"({SECRET_NAME}\s*[=:]\s*)(?![-+\d.,]+(?:$|[\s}}]))('[^']*'|\"[^\"]*\"|[^\s&}}]+)", re.I)


def masked(text: str) -> str:
    """The text without the user and password of any URL, or a value whose name says that it is a secret."""
    return NAMED_SECRET.sub(rf"\1{MASK}", URL_USER.sub(f"{MASK}@", text))


def shell_command(command: str, arguments: Sequence[str]) -> str:
    """An `orchestrate` command, quoted for a POSIX shell."""
    return shlex.join(["orchestrate", command, *map(masked, arguments_without_credentials(arguments))])


def python_call(model: Any, config: Mapping[str, Any]) -> str:
    """A call of `run`. A value that has no short literal is described in angle brackets."""
    arguments = [] if model is None else [_literal(model)]
    for key, value in config.items():
        text = _literal(value, key)
        arguments.append(f"{key}={text}" if key.isidentifier() else f"**{{{key!r}: {text}}}")
    return f"orchestrator.run({', '.join(arguments)})"


def _literal(value: Any, name: Any = "", depth: int = 0) -> str:
    """Python's text for a value, which stands under the key `name`."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif type(value).__module__ == "numpy" and getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, str):
        return _text_literal(value, str(name))
    if type(value) in (type(None), bool, range) or (type(value) is int and value.bit_length() < 1000):
        return repr(value)
    if type(value) is float:
        return repr(value) if value - value == 0 else f"float('{value}')"
    if type(value).__name__ == "ndarray" and value.size <= MAX_ITEMS:
        return f"numpy.array({_literal(value.tolist(), name, depth + 1)})"
    if type(value) in (dict, list, tuple) and len(value) <= MAX_ITEMS and depth < MAX_DEPTH:
        return _container_literal(value, name, depth + 1)
    if callable(value) and isinstance(own_name := getattr(value, "__name__", None), str):
        return own_name
    return f"<{type(value).__name__}>"


def _text_literal(text: str, name: str) -> str:
    if name.rpartition(".")[2] == "uri":
        text = without_credentials(text)
    if re.search(rf"{SECRET_NAME}$", name, re.I):
        return repr(MASK)
    return repr(masked(text)) if len(text) <= MAX_CHARACTERS else "<str>"


def _container_literal(value: dict[Any, Any] | list[Any] | tuple[Any, ...], name: Any, depth: int) -> str:
    if isinstance(value, dict):
        parts = (f"{_literal(key, '', depth)}: {_literal(each, key, depth)}" for key, each in value.items())
    else:
        parts = (_literal(each, name, depth) for each in value)
    text = ""
    for part in parts:
        text += f", {part}" if text else part
        if len(text) > 4 * MAX_CHARACTERS:
            return f"<{type(value).__name__}>"
    if isinstance(value, tuple):
        return f"({text},)" if len(value) == 1 else f"({text})"
    return f"{{{text}}}" if isinstance(value, dict) else f"[{text}]"
