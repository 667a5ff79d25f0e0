"""Whole-function rewrites that run before or after the expression rewriter."""

import ast
from collections import defaultdict
from typing import Any

from engines.compiler.nodes import call, loops, name, statements, variables
from engines.compiler.shapes import Uncompilable


def guard_unassigned(function: ast.FunctionDef) -> None:
    """Makes reading a variable fault on a path that never assigned it."""
    doubtful = variables(function.body, ast.Store) - {argument.arg for argument in function.args.args}
    for node in ast.walk(function):
        if isinstance(node, ast.comprehension | ast.NamedExpr):
            doubtful -= variables([node.target])
        elif node is not function and isinstance(node, ast.FunctionDef | ast.Lambda):
            doubtful -= variables([node])
    flagged: set[str] = set()
    _find_doubtful_reads(function.body, set(), doubtful, flagged)
    if not flagged:
        return

    def marks(targets: list[Any], like: ast.AST, value: bool = True) -> list[Any]:
        names = sorted(variables(targets, ast.Store) & flagged) if value else sorted(flagged)
        return statements("\n".join(f"_set_{each} = {value}" for each in names), like)

    class Guard(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            if node.id in flagged and isinstance(node.ctx, ast.Load):
                return call("_math.assigned", node, name(f"_set_{node.id}"))
            return node

        def visit_Assign(self, node: ast.Assign) -> Any:
            return [self.generic_visit(node), *marks(node.targets, node)]

        def visit_For(self, node: ast.For) -> Any:
            self.generic_visit(node)
            node.body[:0] = marks([node.target], node)
            return node

    Guard().visit(function)
    function.body[:0] = marks([], function, value=False)


def _find_doubtful_reads(body: list[Any], sure: set[str], doubtful: set[str], found: set[str]) -> set[str]:
    """Returns the variables that are surely assigned once `body` has run."""
    sure = set(sure)
    for node in body:
        if isinstance(node, ast.If | ast.While | ast.For):
            head = node.iter if isinstance(node, ast.For) else node.test
            found |= variables([head], ast.Load) & doubtful - sure
            target = variables([node.target]) if isinstance(node, ast.For) else set()
            taken = _find_doubtful_reads(node.body, sure | target, doubtful, found)
            otherwise = _find_doubtful_reads(node.orelse, sure, doubtful, found)
            sure = taken & otherwise if isinstance(node, ast.If) else sure
        else:
            found |= variables([node], ast.Load) & doubtful - sure
            if isinstance(node, ast.Return | ast.Raise | ast.Break | ast.Continue):
                return set(doubtful)
            sure |= variables([node], ast.Store) if isinstance(node, ast.Assign) else set()
    return sure


def write_numbers(function: ast.FunctionDef) -> list[str] | None:
    """Turns a method that returns a dict into one that fills `_out` and returns how many it wrote.

    Returns the keys, or None when only a call in Python can tell them.
    """
    local = variables(function.body, ast.Store) | {argument.arg for argument in function.args.args[1:]}
    returns = [node for node in ast.walk(function) if isinstance(node, ast.Return)]
    keys: list[list[Any]] = []

    def put(value: ast.expr, like: ast.AST) -> list[Any]:
        text = "if _count == _room: raise ValueError\n_out[_count] = float(VALUE)\n_count += 1"
        return statements(text, like, VALUE=value)

    def write(node: Any, like: ast.AST) -> list[Any]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            return write(node.left, like) + write(node.right, like)
        if isinstance(node, ast.DictComp) and not variables([node.key]) & local - _counters(node, local):
            keys[-1].append(None)
            return loops(node.generators, put(node.value, like), like)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "dict" and not node.args:
            labels = [ast.Constant(keyword.arg) if keyword.arg else None for keyword in node.keywords]
            node = ast.Dict(list(labels), [keyword.value for keyword in node.keywords])
        if not isinstance(node, ast.Dict) or variables(filter(None, node.keys)) & local:
            raise Uncompilable(f"{function.name}() does not return a dict written out in its return statement")
        body = []
        for key, value in zip(node.keys, node.values, strict=True):
            if key is not None:
                keys[-1].append(str(key.value) if isinstance(key, ast.Constant) else None)
            body += write(value, like) if key is None else put(value, like)
        return body

    class Writer(ast.NodeTransformer):
        def visit_Return(self, node: ast.Return) -> Any:
            keys.append([])
            return statements("_count = 0\nBODY\nreturn _count", node, BODY=write(node.value, node))

    Writer().visit(function)
    if not keys or any(other != keys[0] for other in keys) or (len(returns) > 1 and None in keys[0]):
        raise Uncompilable(f"{function.name}() returns different names in different places")
    function.args.args += ast.arg("_out"), ast.arg("_room")
    return keys[0] if None not in keys[0] and len(set(keys[0])) == len(keys[0]) else None


def _counters(comprehension: ast.DictComp, local: set[str]) -> set[str]:
    """The loop variables whose values do not depend on the state."""
    found: set[str] = set()
    for clause in comprehension.generators:
        source, target = clause.iter, clause.target
        if variables(clause.ifs) & local - found - variables([target]):
            return set()
        function = getattr(getattr(source, "func", None), "id", "")
        arguments = getattr(source, "args", [])
        if not variables([source]) & local or (function == "range" and len(arguments) == 1):
            found |= variables([target])
        elif function == "enumerate" and isinstance(target, ast.Tuple):
            found |= variables(target.elts[:1])
        elif function == "zip" and isinstance(target, ast.Tuple):
            pairs = zip(target.elts, arguments, strict=False)
            found |= variables(part for part, items in pairs if not variables([items]) & local)
        if variables(clause.ifs) & local - found:
            return set()
    return found


def _may_be_list(node: Any) -> bool:
    """Whether an expression is a tuple in Python, but of a length that compiled code learns only as it runs."""
    if isinstance(node, ast.IfExp):
        return _may_be_list(node.body) or _may_be_list(node.orelse)
    if isinstance(node, ast.Subscript):
        return isinstance(node.slice, ast.Slice) and _may_be_list(node.value)
    label = getattr(getattr(node, "func", None), "attr", "")
    return label in ("as_tuple", "sliceable") or (
        label in ("add", "add_in_place") and any(map(_may_be_list, node.args))
    )


def unify_tuples(function: ast.FunctionDef) -> None:
    """Where such a tuple meets ordinary ones in a variable or a result, those become lists too."""
    rivals: dict[Any, list[tuple[Any, str]]] = defaultdict(list)
    for node in ast.walk(function):
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            rivals[node.targets[0].id].append((node, "value"))
        elif isinstance(node, ast.Return) and node.value:
            rivals["return"].append((node, "value"))
        elif isinstance(node, ast.IfExp):
            rivals[node] += (node, "body"), (node, "orelse")
    arguments = {argument.arg for argument in function.args.args}
    for key, places in rivals.items():
        if len(places) + (key in arguments) > 1 and any(_may_be_list(getattr(*place)) for place in places):
            for node, field in places:
                setattr(node, field, call("_tuples.sliceable", getattr(node, field)))
            if key in arguments:
                function.body[:0] = statements(f"{key} = _tuples.sliceable({key})", function)
