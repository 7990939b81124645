"""Keeps every released import working, whichever folder its code is in now."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import CodeType, ModuleType
from typing import Any

# A released module, or `module:name` for one name that left a module, and where it is.
MOVED = {
    "analysis": "diagnostics.analysis",
    "calibration": "diagnostics.calibration",
    "console": "base.console",
    "continuity": "store.continuity",
    "dispatch": "synthesis.dispatch",
    "engines.fleet": "run._released.fleet",
    "engines.teachers": "run.teachers",
    "evaluation.run": "run._released.fleet",
    "files": "base.files",
    "gpu": "base.gpu",
    "key_reference": "config.key_reference",
    "launch": "run.launch",
    "plain_yaml": "config.plain_yaml",
    "preflight": "run.preflight",
    "recipe": "config.recipe",
    "rounds": "run._released.fleet",
    "run.averaging:prepare_teacher": "run._released.fleet",
    "run.boundary": "run._released.fleet",
    "run.evaluation": "run._released.fleet",
    "run.first_release": "run._released.runs",
    "run.fleet": "run._released.fleet",
    "run.rehearsal": "run._released.fleet",
    "run.rounds": "run._released.fleet",
    "run.studies": "run._released.fleet",
    "run.synthesis": "run._released.fleet",
    "run_dir": "store.run_dir",
    "settings": "config.settings",
    "sources": "run.sources",
    "stopping": "base.stopping",
    "store.continuity:check_questions": "run._released.continuity",
    "store.continuity:check_recipe": "run._released.continuity",
    "studies": "run._released.fleet",
    "synthesis.round": "run._released.fleet",
    "top_tokens": "store.top_tokens",
    "training.export:publish_final": "run.final",
    "trajectory": "store.trajectory",
    "world": "base.world",
}
_PREFIX = "motab_train."


class _Alias:
    """Loads an old path as the very module that took its place, so that state is shared."""

    def __init__(self, target: str) -> None:
        self.target = target

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.target)

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        spec: Any = find_spec(self.target)
        return spec.loader.get_code(self.target)


class _Forwarding(SourceFileLoader):
    """Loads a module that has lost some names. It cannot import them, since they may lie above."""

    def exec_module(self, module: ModuleType) -> None:
        def forward(name: str) -> Any:
            if target := MOVED.get(f"{self.name.removeprefix(_PREFIX)}:{name}"):
                return getattr(import_module(_PREFIX + target), name)
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = forward
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        short = name.removeprefix(_PREFIX)
        if short in MOVED:
            alias: Any = _Alias(_PREFIX + MOVED[short])
            return ModuleSpec(name, alias)
        if not any(key.startswith(f"{short}:") for key in MOVED):
            return None
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _Forwarding(name, spec.origin)
        return spec


def install() -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


class _FirstStudent:
    """A program's own `Student`, written for the first release, whose reasoning never closes."""

    def __init__(self, student: Any) -> None:
        self._student = student

    def __getattr__(self, name: str) -> Any:
        return getattr(self._student, name)

    def before_close(self, ids: Sequence[int]) -> None:
        return None


def _as_todays_student(student: Any) -> Any:
    return (
        student if student is None or hasattr(student, "before_close") else _FirstStudent(student)
    )
