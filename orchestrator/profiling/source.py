"""Looks up the syntax at a place in a source file."""

import ast
import linecache
from functools import cache

from orchestrator.profiling.stacks import Frame

MOST_JOINED = 4  # A longer statement, such as a returned dict, is more telling line by line.


@cache
def _nodes(file: str) -> list[ast.AST]:
    """All of a file's nodes, each after those that enclose it. There are none if it cannot be read."""
    try:
        return list(ast.walk(ast.parse("".join(linecache.getlines(file)))))
    except (SyntaxError, ValueError):
        return []


@cache
def calls_by_end(file: str) -> dict[tuple[int | None, int | None], ast.Call]:
    """A file's calls, by the line and column of their closing brackets."""
    return {(node.end_lineno, node.end_col_offset): node for node in _nodes(file) if isinstance(node, ast.Call)}


@cache
def enclosing(file: str, line: int) -> list[ast.stmt]:
    """The statements that span a line, the innermost first."""
    statements = [node for node in _nodes(file) if isinstance(node, ast.stmt)]
    return [each for each in reversed(statements) if each.lineno <= line <= (each.end_lineno or each.lineno)]


def statement_at(frame: Frame) -> ast.stmt | None:
    """The innermost statement that a frame is running."""
    return next(iter(enclosing(frame.file, frame.line)), None)


def calls_at(frame: Frame) -> list[ast.Call]:
    """The calls that span a frame's line."""
    return _calls_at(frame.file, frame.line)


@cache
def _calls_at(file: str, line: int) -> list[ast.Call]:
    return [call for call in calls_by_end(file).values() if call.lineno <= line <= (call.end_lineno or call.lineno)]


def called_name(node: ast.AST | None) -> str:
    """The last name in what a call calls, as `normal` in `rng.normal()`. It is empty for any other node."""
    if not isinstance(node, ast.Call):
        return ""
    return node.func.attr if isinstance(node.func, ast.Attribute) else getattr(node.func, "id", "")


def lines_of(frame: Frame) -> range:
    """The lines that are shown as one with the frame's: those of its statement, if that is simple and short."""
    statement = statement_at(frame)
    if statement and not hasattr(statement, "body"):
        lines = range(statement.lineno, (statement.end_lineno or statement.lineno) + 1)
        if len(lines) <= MOST_JOINED:
            return lines
    return range(frame.line, frame.line + 1)


def text_at(frame: Frame) -> str:
    """The source of `lines_of` the frame, on one line."""
    return " ".join(linecache.getline(frame.file, line).strip() for line in lines_of(frame))
