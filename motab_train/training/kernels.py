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
    recent = cuda and not _before_ampere()  # neither FlashAttention-2 nor Triton supports older
    liger = recent if settings.liger is None else settings.liger
    if liger and not (cuda and find_spec("liger_kernel")):
        raise UserError("Liger needs a GPU and the liger-kernel package. Set train.liger=false.")
    can_flash = recent and dtype == "bfloat16"
    if settings.attention == "flash_attention_2" and not can_flash:
        raise UserError(
            "FlashAttention-2 needs a GPU and bfloat16, with compute capability 8 or more. "
            "Set train.attention=sdpa."
        )
    if settings.attention == "sdpa" or not can_flash:
        return Kernels("sdpa", liger)
    # flash-attn has no wheel for every torch, and PyTorch ships the same algorithm.
    # It is also around PyTorch's that the ranks of a split pack exchange their heads.
    packaged = find_spec("flash_attn") and settings.sequence_parallel == 1
    return Kernels("flash_attn" if packaged else "torch_flash", liger)


def _before_ampere() -> bool:
    import torch

    return torch.cuda.is_available() and torch.cuda.get_device_capability()[0] < 8
