"""Programs written against a release keep working."""

import importlib
import subprocess
import sys

import pytest

import support
from motab_train.moved import MOVED

# Each module of the release, with the public names that it defined. These lines never change.
RELEASED = [line.split() for line in (support.ROOT / "tests/released/names.txt").open()]


@pytest.mark.slow
def test_every_released_module_offers_its_names():
    missing = [
        f"{module}.{name}"
        for module, *names in RELEASED
        for name in ["__name__", *names]
        if not hasattr(importlib.import_module(module), name)
    ]
    assert len(RELEASED) == 133 and not missing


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
