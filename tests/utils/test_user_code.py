"""A method, a loss and a grader are found by one rule."""

import sys

import pytest

from motab_train.data import Question
from motab_train.errors import UserError
from motab_train.grading.grader import Grader
from motab_train.methods import find_method
from motab_train.store.digests import code_digest
from motab_train.training.divergences import load_loss
from motab_train.utils import user_code

SOURCE = """
from __future__ import annotations
from dataclasses import dataclass
from own_constants import WORD

async def method(task): ...
def loss(student, teacher, cross_entropy): return cross_entropy
def grader(response, row): return response == WORD

@dataclass
class Inside:
    unused: int = 0
    method, loss, grader = map(staticmethod, (method, loss, grader))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for place, name in [(tmp_path, "own_code"), (tmp_path / "own_package", "inner")]:
        place.mkdir(exist_ok=True)
        (place / f"{name}.py").write_text(SOURCE)
    (tmp_path / "apart").mkdir()
    (tmp_path / "apart/own_far.py").write_text(SOURCE.replace("own_constants", "own_sibling"))
    for file in ("own_constants.py", "apart/own_sibling.py"):
        (tmp_path / file).write_text("WORD = 'yes'")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


@pytest.mark.parametrize(
    "prefix",
    [
        "own_code.py:",
        "~/own_code.py:",
        "apart/own_far.py:",
        "own_code.py:Inside.",
        "own_code:",
        "own_package.inner:",
        "own_package.inner.",
    ],
)
def test_a_method_a_loss_and_a_grader_are_found_alike(prefix):
    with Grader(60, f"{prefix}grader") as grader:
        assert grader.judge(Question("q", "Well?"), "yes").correct
    assert find_method(f"{prefix}method")
    assert load_loss(f"{prefix}loss").__name__ == "loss"
    assert code_digest(f"{prefix}method")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent.py:f", "there is no file"),
        ("own_code.py", "must be FILE.py:NAME"),
        ("own_code.py:los", "nearest is 'loss'"),
        ("own_broken.py:f", r"ZeroDivisionError.*own_broken\.py, line 1"),
    ],
)
def test_they_fail_alike(folder, name, cause):
    (folder / "own_broken.py").write_text("1 / 0")
    with pytest.raises(UserError, match=f"method: .*{cause}"):
        find_method(name)
    with pytest.raises(UserError, match=f"loss.kind: .*{cause}"):
        load_loss(name)
    with Grader(60, name) as grader, pytest.raises(UserError, match=f"grader .*{cause}"):
        grader.check()


def test_a_file_is_read_again_each_time(folder):
    for value in (1, 2):
        (folder / "own_edited.py").write_text(f"VALUE = {value}")
        assert user_code.load("method", "own_edited.py:VALUE") == value


def test_a_users_file_hides_no_library(folder, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    (folder / "apart/colorsys.py").write_text("VALUE = 1")
    assert user_code.load("method", "apart/colorsys.py:VALUE") == 1
    import colorsys

    assert not hasattr(colorsys, "VALUE")
