"""Keeps transformers' own classes usable beside an engine that runs on them.

vLLM has no code of its own for some families, such as OLMo 3. It then prepares transformers'
class for compilation, in place, after which the trainer can neither build nor call one.
"""

import functools
from typing import Any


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
