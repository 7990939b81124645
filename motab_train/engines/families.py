"""What vLLM needs to load each family of models, for text alone and beside the trainer."""

import functools
import re
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from motab_train.config.hf_overrides import completed, read_config

# vLLM has no code of its own for some families, such as OLMo 3. It then prepares transformers'
# class for compilation, in place, after which the trainer can neither build nor call one.


@functools.cache
def spare_other_instances() -> None:
    from vllm.model_executor.models.transformers.base import Base

    stock, seen = Base._decorate_cls_for_torch_compile, set()

    def decorate(self: Any, cls: Any, *args: Any, **kwargs: Any) -> None:
        if cls not in seen:
            seen.add(cls)
            plain = {name: getattr(cls, name) for name in ("__init__", "__call__")}
            stock(self, cls, *args, **kwargs)
            _choose_by_owner(cls, plain)

    Base._decorate_cls_for_torch_compile = decorate


def _choose_by_owner(cls: Any, plain: dict[str, Any]) -> None:
    vllms = {name: getattr(cls, name) for name in plain}

    def methods(config: Any) -> dict[str, Any]:
        return vllms if str(config._attn_implementation).startswith("vllm") else plain

    def build(self: Any, config: Any, *args: Any, **kwargs: Any) -> None:
        methods(config)["__init__"](self, config, *args, **kwargs)

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        return methods(self.config)["__call__"](self, *args, **kwargs)

    cls.__init__, cls.__call__ = build, call


# Those need torchvision, whose builds on PyPI break transformers beside a CPU build of torch.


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


def family_arguments(
    model: str, cuda: bool, trust_remote_code: bool, hf_overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Call in the engine's own process, which this also prepares for the model's code."""
    config = read_config(model, trust_remote_code)
    text = config.get_text_config()
    arguments: dict[str, Any] = {}
    if not cuda:
        do_without_torchvision()
    spare_other_instances()
    if text is not config:
        arguments["language_model_only"] = True
    if "stral" in config.model_type:
        # Mistral ships a second format, which vLLM prefers, under names that the trainer lacks.
        arguments |= dict.fromkeys(("config_format", "load_format", "tokenizer_mode"), "hf")
    if hf_overrides:
        arguments["hf_overrides"] = completed(config, hf_overrides)
    return arguments
