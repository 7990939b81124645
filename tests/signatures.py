"""The public names of a checkout, with their parameters, read from its source.

usage: python tests/signatures.py CHECKOUT > tests/released/COMMIT.txt
"""

import ast
import sys
from pathlib import Path


def parameters(arguments):
    """Such as `a b= *c d= **e`, where `=` marks a default and `*` begins the keyword-only ones."""
    positional = [*arguments.posonlyargs, *arguments.args]
    required = len(positional) - len(arguments.defaults)
    words = [a.arg + "=" * (n >= required) for n, a in enumerate(positional)]
    if arguments.vararg or arguments.kwonlyargs:
        words.append("*" + (arguments.vararg.arg if arguments.vararg else ""))
    pairs = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    words += [a.arg + "=" * (default is not None) for a, default in pairs]
    return words + ([f"**{arguments.kwarg.arg}"] if arguments.kwarg else [])


def has_default(value):
    if isinstance(value, ast.Call) and ast.unparse(value.func) == "field":
        return any(keyword.arg.startswith("default") for keyword in value.keywords)
    return value is not None


def names(body, prefix=""):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            is_value = any("property" in ast.unparse(d) for d in node.decorator_list)
            if not node.name.startswith("_") or node.name in ("__init__", "__call__"):
                words = [w for w in parameters(node.args) if w not in ("self", "cls")]
                yield prefix + node.name + ("" if is_value else f"({' '.join(words)})")
        elif isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            fields = [
                f.target.id + "=" * has_default(f.value)
                for f in node.body
                if isinstance(f, ast.AnnAssign) and "ClassVar" not in ast.unparse(f.annotation)
            ]
            yield f"{node.name}{{{' '.join(f for f in fields if not f.startswith('_'))}}}"
            yield from names(node.body, f"{node.name}.")
        elif isinstance(node, ast.Assign | ast.AnnAssign) and not prefix:
            for target in getattr(node, "targets", None) or [node.target]:
                found = [n.id for n in ast.walk(target) if isinstance(n, ast.Name)]
                if found == ["__all__"]:
                    found = ast.literal_eval(node.value)
                yield from (
                    name
                    for name in found
                    if not name.startswith("_") and name not in ("log", "logger")
                )


if __name__ == "__main__":
    for top in (Path(sys.argv[1]), Path(sys.argv[1], "kernels")):
        for file in sorted(top.glob("motab_*/**/*.py")):
            parts = file.relative_to(top).with_suffix("").parts
            if file.stem != "__main__" and not any(p[0] == "_" and p[1] != "_" for p in parts):
                module = ".".join(parts).removesuffix(".__init__")
                print(module, *dict.fromkeys(names(ast.parse(file.read_text()).body)), sep="\t")
