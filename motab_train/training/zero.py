"""DeepSpeed ZeRO-3 through Accelerate. Every reach into DeepSpeed's private parts is here."""

import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import deepspeed
import torch
from accelerate import Accelerator, PartialState
from accelerate.state import AcceleratorState
from accelerate.utils import DeepSpeedPlugin

from motab_train.base.world import World
from motab_train.config.settings import TrainSettings
from motab_train.planning.memory import LIVE_PARAMETERS, REDUCE_BUCKET

# A parameter's state: its float32 master copy and Adam's two moments.
STATES = {"weight": None, "exp_avg": "exp_avg", "exp_avg_sq": "exp_avg_sq"}

_SAVED_SETTINGS = (
    "ACCELERATE_CONFIG_DS_",
    "ACCELERATE_DEEPSPEED_",
    "ACCELERATE_GRADIENT_",
    "ACCELERATE_USE_FSDP",
)


def _config(settings: TrainSettings, dtype: str, elements: int) -> dict[str, Any]:
    return {
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        # Steps differ in their number of passes, so we say where each one ends.
        "managed_gradient_accumulation": False,
        "gradient_clipping": settings.max_grad_norm,
        "bf16": {"enabled": dtype == "bfloat16"},
        "data_types": {"grad_accum_dtype": "fp32"},
        "communication_data_type": "fp32",
        "zero_optimization": {
            "stage": 3,
            "reduce_bucket_size": min(elements, REDUCE_BUCKET),
            "stage3_prefetch_bucket_size": 5 * 10**7,
            "stage3_param_persistence_threshold": 10**5,
            "stage3_max_live_parameters": LIVE_PARAMETERS,
            "stage3_max_reuse_distance": LIVE_PARAMETERS,
            "sub_group_size": LIVE_PARAMETERS,
        },
    }


class Zero3:
    def __init__(
        self, model: torch.nn.Module, settings: TrainSettings, dtype: str, world: World
    ) -> None:
        self.world = world
        parameters = list(model.parameters())
        groups = [
            {"params": [p for p in parameters if p.ndim > 1]},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        self.adam = torch.optim.AdamW(
            groups,
            lr=settings.learning_rate,
            betas=(settings.adam_beta1, settings.adam_beta2),
            eps=settings.adam_epsilon,
            weight_decay=settings.weight_decay,
            fused=True,
        )
        if not world.cuda:  # only inference uses this op, and a kill while it compiles jams it
            deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
        # The recipe decides, whatever the user's saved Accelerate config says about DeepSpeed.
        for name in [name for name in os.environ if name.startswith(_SAVED_SETTINGS)]:
            del os.environ[name]
        AcceleratorState._reset_state(reset_partial_state=True)
        PartialState(cpu=not world.cuda)  # before Accelerator, or it sees one CPU rank
        config = _config(settings, dtype, sum(p.numel() for p in parameters))
        accelerator = Accelerator(
            mixed_precision="bf16" if dtype == "bfloat16" else "no",
            deepspeed_plugin=DeepSpeedPlugin(hf_ds_config=config, zero3_init_flag=False),
        )
        self.engine, _ = accelerator.prepare(model, self.adam)
        self.shards = self.engine.optimizer
        self._tell_transformers_nothing_is_sharded()

    @staticmethod
    def _tell_transformers_nothing_is_sharded() -> None:
        """Otherwise any model that this process loads or saves later is treated as ZeRO-3's."""
        from transformers.integrations.deepspeed import unset_hf_deepspeed_config

        unset_hf_deepspeed_config()

    def step(self, learning_rate: float) -> float:
        """Applies the accumulated gradient and returns its norm, or NaN if it was not finite."""
        for group in self.adam.param_groups:
            group["lr"] = learning_rate
        self.engine.step()
        return (
            float(self.engine.get_global_grad_norm())
            if self.engine.was_step_applied()
            else math.nan
        )

    def forget_steps(self) -> None:
        self.adam.state.clear()

    def release(self) -> None:
        """Hands gathered parameters and cached memory back to the device."""
        self.engine.empty_partition_cache()

    def gather(self, parameter: torch.nn.Parameter) -> torch.Tensor:
        with deepspeed.zero.GatheredParameters([parameter]):
            return parameter.detach().clone()

    def gather_state(self, parameter: torch.nn.Parameter) -> Iterator[tuple[str, torch.Tensor]]:
        for name, key in STATES.items():
            yield name, self.shards.get_full_hp_param(parameter, key).flatten()

    def restore(
        self, states: Iterator[tuple[torch.nn.Parameter, Mapping[str, Any]]], step: int
    ) -> None:
        """Takes this rank's slice of each flat state, however many ranks saved it."""
        self.release()
        for flat in self.shards.fp32_partitioned_groups_flat:  # Adam makes these at its first step
            self.adam.state[flat] = {
                "step": torch.tensor(float(step), device=flat.device),
                "exp_avg": torch.zeros_like(flat),
                "exp_avg_sq": torch.zeros_like(flat),
            }
        for parameter, state in states:
            size, whole = parameter.ds_tensor.numel(), parameter.ds_numel
            start, stop = (min(whole, size * r) for r in (self.world.rank, self.world.rank + 1))
            for name, key in STATES.items():
                piece = torch.zeros(size)  # the last shard is padded
                if start < stop:
                    piece[: stop - start] = state[name][start:stop]
                self.shards.set_local_hp_param(piece, parameter, key)
        for group in range(len(self.shards.fp32_partitioned_groups_flat)):
            self.shards._reassign_or_swap_out_partitioned_parameters(group)
