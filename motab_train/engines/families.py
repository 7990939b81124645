"""What vLLM needs to load each family of models, for text alone and beside the trainer."""

import functools
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from motab_train.config.hf_overrides import completed, read_config

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel

_MEDIA_PROCESSOR = re.compile(r"transformers\.models\.\w+\.(image|video)_processing_\w+")

_Methods = dict[str, Callable[..., object]]


def family_arguments(
    model: str, cuda: bool, trust_remote_code: bool, hf_overrides: Mapping[str, object] | None
) -> dict[str, object]:
    """Call in the engine's own process, which this also prepares for the model's code."""
    config = read_config(model, trust_remote_code)
    if not cuda:
        do_without_torchvision()
    _protect_the_trainers_classes()

    arguments: dict[str, object] = {}
    if config.get_text_config() is not config:
        arguments["language_model_only"] = True
    if "stral" in config.model_type:
        # Mistral ships a second format, which vLLM prefers, under names that the trainer lacks.
        arguments.update(config_format="hf", load_format="hf", tokenizer_mode="hf")
    if hf_overrides:
        arguments["hf_overrides"] = completed(config, hf_overrides)
    return arguments


@functools.cache
def _protect_the_trainers_classes() -> None:
    """Keeps vLLM's changes to a class of transformers to vLLM's own instances of it.

    vLLM has no code of its own for some families, such as OLMo 3. It then prepares transformers'
    class for compilation, in place, after which the trainer could neither build nor call one.
    """
    from vllm.model_executor.models.transformers.base import Base

    vllms_own = Base._decorate_cls_for_torch_compile
    decorated: set[type[PreTrainedModel]] = set()

    def decorate(self: Base, cls: "type[PreTrainedModel]", *args: object, **kwargs: object) -> None:
        if cls in decorated:
            return
        decorated.add(cls)
        plain = _methods(cls)
        vllms_own(self, cls, *args, **kwargs)
        _choose_by_owner(cls, plain, compiled=_methods(cls))

    Base._decorate_cls_for_torch_compile = decorate


def _methods(cls: "type[PreTrainedModel]") -> _Methods:
    return {name: getattr(cls, name) for name in ("__init__", "__call__")}


def _choose_by_owner(cls: "type[PreTrainedModel]", plain: _Methods, compiled: _Methods) -> None:
    def methods(config: "PreTrainedConfig") -> _Methods:
        return compiled if str(config._attn_implementation).startswith("vllm") else plain

    def build(
        self: "PreTrainedModel", config: "PreTrainedConfig", *args: object, **kwargs: object
    ) -> None:
        methods(config)["__init__"](self, config, *args, **kwargs)

    def call(self: "PreTrainedModel", *args: object, **kwargs: object) -> object:
        return methods(self.config)["__call__"](self, *args, **kwargs)

    cls.__init__ = build
    cls.__call__ = call


def do_without_torchvision() -> None:
    """Lets a process without CUDA import the code of a model that can also see.

    That code imports transformers' image and video processors, which text never uses. They need
    torchvision, whose builds on PyPI break transformers beside a CPU build of torch.
    """
    from vllm.model_executor.models import registry

    # vLLM first imports a model's code in a child, only to keep CUDA from starting here. The
    # child would lack our finder, and takes as long to start as this process did.
    registry._run_in_subprocess = lambda work: work()
    if find_spec("torchvision") is None and _ProcessorFinder not in sys.meta_path:
        sys.meta_path.insert(0, _ProcessorFinder)


class _ProcessorFinder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not _MEDIA_PROCESSOR.fullmatch(name):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _ProcessorLoader(name, spec.origin)
        return spec


class _ProcessorLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        try:
            super().exec_module(module)
        except ModuleNotFoundError as error:
            if not (error.name or "").startswith("torchvision"):
                raise
            vars(module)["__getattr__"] = _placeholder


def _placeholder(name: str) -> type:
    """Something that can be imported and named in an annotation, but not used."""
    if name.startswith("__"):
        raise AttributeError(name)

    def refuse(*args: object, **kwargs: object) -> None:
        raise ImportError(f"{name} needs torchvision, which is not installed.")

    return type(name, (), {"__new__": refuse})
