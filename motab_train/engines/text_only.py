"""Lets vLLM load, for text alone, the models whose code imports image processors.

Those need torchvision, whose builds on PyPI break transformers beside a CPU build of torch.
"""

import re
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PROCESSOR = re.compile(r"transformers\.models\.\w+\.(image|video)_processing_\w+")


def _unavailable(name: str) -> type:
    """Something that can be imported and named in an annotation, but not used."""
    if name.startswith("__"):
        raise AttributeError(name)

    def refuse(*args: Any, **kwargs: Any) -> None:
        raise ImportError(f"{name} needs torchvision, which is not installed.")

    return type(name, (), {"__new__": refuse})


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        try:
            super().exec_module(module)
        except ModuleNotFoundError as error:
            if not (error.name or "").startswith("torchvision"):
                raise
            vars(module)["__getattr__"] = _unavailable


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if _PROCESSOR.fullmatch(name) else None
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec


def do_without_torchvision() -> None:
    """For a process without CUDA."""
    from vllm.model_executor.models import registry

    # vLLM first imports a model's code in a child, only to keep CUDA from starting here. The
    # child would lack our finder, and takes as long to start as this process did.
    registry._run_in_subprocess = lambda work: work()
    if find_spec("torchvision") is None and _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
