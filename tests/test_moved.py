"""Programs written against a release keep working."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from operator import attrgetter
from types import SimpleNamespace

import pytest

import support
from motab_train.moved import MOVED

# What tests/signatures.py prints for each release. These files never change.
RELEASED = support.ROOT / "tests/released"


def accepts(function, old):
    """Whether every call that the old parameters allowed still binds, to the same names."""
    now = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    by_name, names = {p.name: p for p in now}, [word.strip("*=") for word in old]
    end = next((n for n, word in enumerate(old) if word.startswith("*")), len(old))
    positional = [p.name for p in now if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = {p.name for p in now if p.default is p.empty and "VAR" not in p.kind.name}
    return (
        positional[:end] == names[:end]
        and all(name in by_name for name in names if name)
        and required <= {word for word in old if word.isidentifier()}
    )


def is_kept(module, entry):
    path, bracket, inside = re.fullmatch(r"([\w.]+)([({]?)(.*?)[)}]?", entry).groups()
    try:
        found = attrgetter(path)(module)
    except AttributeError:
        return False
    if bracket == "(":
        return accepts(getattr(found, "fn", found), inside.split())  # Triton wraps a kernel
    fields = [field.rstrip("=") for field in inside.split()]
    if hasattr(found, "model_fields"):
        return set(fields) <= found.model_fields.keys()
    if not (fields and (dataclasses.is_dataclass(found) or hasattr(found, "__struct_fields__"))):
        return True
    # A base class's fields come first, and a class may take all its fields by keyword.
    now = inspect.signature(found).parameters
    own = [name for name in now if name in fields or now[name].default is now[name].empty]
    inherited = {name for base in found.__mro__[1:] for name in inspect.get_annotations(base)}
    optional = [field[:-1] for field in inside.split() if field.endswith("=")]
    positional = [n for n in now if now[n].kind != now[n].KEYWORD_ONLY and n not in inherited]
    return (
        set(own) - inherited <= set(fields) <= now.keys()
        and all(now[name].default is not now[name].empty for name in optional)
        and (not positional or positional[: len(fields)] == [f for f in fields if f in positional])
    )


@pytest.mark.slow
@pytest.mark.parametrize(("release", "modules"), [("f62c7ca", 141), ("6d2a4b1", 221)])
def test_every_released_name_keeps_its_signature(release, modules):
    lines = [line.split("\t") for line in (RELEASED / f"{release}.txt").read_text().splitlines()]
    broken = [
        f"{name}: {entry}"
        for name, *entries in lines
        for entry in ["__name__", *entries]
        if not is_kept(importlib.import_module(name), entry)
    ]
    assert not broken and len(lines) == modules


@pytest.mark.parametrize(
    ("entry", "kept"),
    [
        ("f(a b= * c=)", True),
        ("f(a)", True),
        ("f(b a)", False),
        ("f(a= b=)", False),
        ("f(a b= c=)", False),
        ("f(a * d=)", False),
        ("g()", False),
        ("Point{x y=}", True),
        ("Point{y= x}", False),
        ("Point{x= y=}", False),
    ],
)
def test_that_check_notices_a_changed_signature(entry, kept):
    point = dataclasses.make_dataclass("Point", ["x", ("y", int, 0), ("z", int, 0)])
    assert is_kept(SimpleNamespace(f=lambda a, b=1, *, c=2: None, Point=point), entry) == kept


def test_an_old_path_is_the_same_module_and_not_a_copy():
    import motab_train.stopping

    from motab_train import settings
    from motab_train.base import stopping
    from motab_train.config.settings import Recipe

    assert motab_train.stopping is stopping and settings.Recipe is Recipe
    assert stopping.__spec__.name == "motab_train.base.stopping"
    with pytest.raises(ImportError):
        importlib.import_module("motab_train.never_released")


def test_no_file_hides_behind_a_moved_path():
    for old in MOVED:
        assert not (support.ROOT / "motab_train" / f"{old.replace('.', '/')}.py").exists()


def test_an_old_path_runs_as_a_program(tmp_path):
    subprocess.run([sys.executable, "-m", "motab_train.key_reference", tmp_path], check=True)
    assert (tmp_path / "recipe.schema.json").exists()
