"""Which attention and loss kernels the trainer uses."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Literal

from motab_train.config.settings import TrainSettings
from motab_train.errors import UserError


@dataclass(frozen=True)
class Kernels:
    attention: Literal["sdpa", "torch_flash", "flash_attn"] = "sdpa"
    liger: bool = False

    def __str__(self) -> str:
        attend = {
            "sdpa": "SDPA per sample",
            "torch_flash": "FlashAttention-2 (PyTorch's build) per sample",
            "flash_attn": "FlashAttention-2 (flash-attn)",
        }[self.attention]
        return f"{attend} and {'Liger' if self.liger else 'the chunked torch loss'}"


def choose_kernels(settings: TrainSettings, cuda: bool, dtype: str) -> Kernels:
    liger = cuda if settings.liger is None else settings.liger
    if liger and not (cuda and find_spec("liger_kernel")):
        raise UserError("Liger needs a GPU and the liger-kernel package. Set train.liger=false.")
    can_flash = cuda and dtype == "bfloat16"
    if settings.attention == "flash_attention_2" and not can_flash:
        raise UserError("FlashAttention-2 needs a GPU and bfloat16. Set train.attention=sdpa.")
    if settings.attention == "sdpa" or not can_flash:
        return Kernels("sdpa", liger)
    # flash-attn has no wheel for every torch, and PyTorch ships the same algorithm.
    return Kernels("flash_attn" if find_spec("flash_attn") else "torch_flash", liger)
