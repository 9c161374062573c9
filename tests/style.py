"""Finds lines that hold several thoughts, or reach into what is private.

`python -m tests.style PATH...` lists them.
"""

import ast
import sys
from pathlib import Path

# NamedTuple's own methods are public, despite their underscores.
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def is_text(node):
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str)
    return isinstance(node, ast.JoinedStr)


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NAMED_TUPLE


def is_condition(node):
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") in ("bool", "isinstance")
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    return isinstance(node, ast.Compare | ast.BoolOp)


def is_parallel_assignment(node):
    """`a, b = x, y`. A swap, in which the right side reads the left, is one thought."""
    if not isinstance(node, ast.Assign):
        return False
    left, right = node.targets[0], node.value
    if not (isinstance(left, ast.Tuple) and isinstance(right, ast.Tuple)):
        return False
    return sorted(map(ast.unparse, left.elts)) != sorted(map(ast.unparse, right.elts))


def fault(node):
    if is_parallel_assignment(node):
        return "parallel assignment"
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        for one, other in ((node.left, node.right), (node.right, node.left)):
            if is_text(one) and not isinstance(other, ast.Constant):
                return "text multiplied by a value"
            if isinstance(one, ast.List | ast.Tuple) and is_condition(other):
                return "list multiplied by a condition"
    if isinstance(node, ast.Attribute) and is_private(node.attr):
        owner = ast.unparse(node.value)
        if owner not in ("self", "cls", "super()"):
            return f"private attribute {node.attr}"
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            if is_private(alias.name):
                return f"private import {alias.name}"
    return None


def faults(place):
    place = Path(place)
    for path in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if found := fault(node):
                yield f"{path}:{node.lineno}: {found}"


if __name__ == "__main__":
    for place in sys.argv[1:]:
        print(*faults(place), sep="\n")
