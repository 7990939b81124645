"""A linter for `make lint`: a name with an underscore is used only in the module that defines it.

Ruff's rules for this skip imports within a package, and flag libraries' private parts too.
"""

import ast
import sys
from pathlib import Path

SOURCE = ("motab_train", "kernels")
CHECKED = (*SOURCE, "benchmarks", "examples")


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            yield node.attr


def foreign_uses(tree, ours):
    """The line and name of each use of a private name that another of our modules defines."""
    others = ours - set(defined_in(tree))
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("motab_"):
            names = [*node.module.split("."), *(alias.name for alias in node.names)]
        elif isinstance(node, ast.Attribute) and node.attr in others:
            names = [node.attr]
        elif isinstance(node, ast.keyword) and node.arg in others:
            names = [node.arg]
        yield from ((node.lineno, name) for name in names if is_private(name))


def problems(root):
    files = [file for folder in CHECKED for file in sorted((root / folder).rglob("*.py"))]
    trees = {file.relative_to(root): ast.parse(file.read_bytes()) for file in files}
    ours = {n for file, tree in trees.items() if file.parts[0] in SOURCE for n in defined_in(tree)}
    return [
        f"{file}:{line}: {name} is private to another module"
        for file, tree in trees.items()
        for line, name in foreign_uses(tree, ours)
    ]


if __name__ == "__main__":
    sys.exit("\n".join(problems(Path.cwd())) or 0)
