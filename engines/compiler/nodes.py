"""Building blocks for rewritten syntax trees."""

import ast
from collections.abc import Iterable
from typing import Any

Path = tuple[Any, ...]  # attribute names, keys as one-item tuples, and functions of the model


class Known(ast.expr):
    """A value that is fixed when compiling."""

    _fields = ()

    def __init__(self, value: Any = None) -> None:
        super().__init__()
        self.value = value


class Owned(ast.expr):
    """The model, or something reached from it. At run time `variable` points to the packed parameters."""

    _fields = ()

    def __init__(self, variable: str = "", path: Path = ()) -> None:
        super().__init__()
        self.variable, self.path = variable, path


def follow(model: Any, path: Path) -> Any:
    for step in path:
        model = getattr(model, step) if type(step) is str else step(model) if callable(step) else model[step[0]]
    return model


def name(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(name(function), list(arguments), [])


def statements(text: str, like: ast.AST, **parts: Any) -> list[Any]:
    """Parses a template, in which each keyword names an expression or a list of statements."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            return parts.get(node.id, node)

        def visit_Expr(self, node: ast.Expr) -> Any:
            filled = self.visit(node.value)
            return filled if isinstance(filled, list) else ast.Expr(filled)

    tree = ast.parse(text)
    for node in ast.walk(tree):
        ast.copy_location(node, like)
    return Filler().visit(tree).body


def variables(nodes: Iterable[ast.AST], context: type = ast.expr_context) -> set[str]:
    everything = (part for node in nodes for part in ast.walk(node))
    return {part.id for part in everything if isinstance(part, ast.Name) and isinstance(part.ctx, context)}


def loops(clauses: list[ast.comprehension], body: list[Any], like: ast.AST) -> list[Any]:
    """The statements that a comprehension stands for."""
    for clause in reversed(clauses):
        for test in reversed(clause.ifs):
            body = statements("if TEST: BODY", like, TEST=test, BODY=body)
        body = statements("for ITEM in ITEMS: BODY", like, ITEM=clause.target, ITEMS=clause.iter, BODY=body)
    return body
