"""DeepSpeed ZeRO-3 through Accelerate. Every reach into DeepSpeed's private parts is here.

To park is to move tensors to host memory between steps, so that the inference engines can use
the device.
"""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol

import deepspeed
import torch
from accelerate import Accelerator, PartialState
from accelerate.state import AcceleratorState
from accelerate.utils import DeepSpeedPlugin
from deepspeed.runtime.zero.parameter_offload import FWD_MODULE_STACK
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from motab_train.config.settings import TrainSettings
from motab_train.distributed.world import World
from motab_train.errors import RunError
from motab_train.planning.memory import LIVE_PARAMETERS, REDUCE_BUCKET

# A parameter's state is its float32 master copy and Adam's two moments: our name for each, and
# DeepSpeed's.
STATES = {"weight": None, "exp_avg": "exp_avg", "exp_avg_sq": "exp_avg_sq"}
_MOMENTS = ("exp_avg", "exp_avg_sq")
KEPT_WHOLE = 10**5  # a parameter of at most this many elements stays gathered
PREFETCH = 5 * 10**7  # elements
# Prefixes of the environment variables through which a saved Accelerate config would reach us.
_SAVED_SETTINGS = (
    "ACCELERATE_CONFIG_DS_",
    "ACCELERATE_DEEPSPEED_",
    "ACCELERATE_GRADIENT_",
    "ACCELERATE_USE_FSDP",
)


class FlatTensor(Protocol):
    """A one-dimensional tensor that may be on disk, so that only a slice of it is read."""

    def __getitem__(self, part: slice, /) -> torch.Tensor: ...


class Zero3:
    """AdamW on a sharded model. `engine` runs the model's forward and backward passes."""

    def __init__(
        self,
        model: torch.nn.Module,
        settings: TrainSettings,
        dtype: str,
        world: World,
        offload: str,
    ) -> None:
        self.world = world
        self.parked: _Parked | None = None
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.adam = _adamw(trained, settings)

        if not world.cuda:  # only inference uses this op, and a kill while it compiles jams it
            deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
        # The recipe decides, whatever the user's saved Accelerate config says about DeepSpeed.
        for name in [name for name in os.environ if name.startswith(_SAVED_SETTINGS)]:
            del os.environ[name]
        AcceleratorState._reset_state(reset_partial_state=True)
        PartialState(cpu=not world.cuda)  # before Accelerator, or it sees one CPU rank
        elements = sum(parameter.numel() for parameter in trained)
        config = _deepspeed_config(settings, dtype, elements, offload)
        accelerator = Accelerator(
            mixed_precision="bf16" if dtype == "bfloat16" else "no",
            deepspeed_plugin=DeepSpeedPlugin(hf_ds_config=config, zero3_init_flag=False),
        )
        self.engine, _ = accelerator.prepare(model, self.adam)
        self.shards = self.engine.optimizer
        frozen = [parameter for parameter in model.parameters() if not parameter.requires_grad]
        self._frozen = _Frozen([parameter.ds_tensor for parameter in frozen])
        # Otherwise transformers treats any model that this process loads or saves later as sharded.
        unset_hf_deepspeed_config()

    def step(self, learning_rate: float) -> float:
        """Applies the accumulated gradient and returns its norm, or NaN if it was not finite."""
        for group in self.adam.param_groups:
            group["lr"] = learning_rate
        self.engine.step()
        if not self.engine.was_step_applied():
            return math.nan
        return float(self.engine.get_global_grad_norm())

    def forget_steps(self) -> None:
        """Leaves Adam as new, but with the moments that it would allocate at its first step."""
        self.unpark()
        for flat in self.shards.fp32_partitioned_groups_flat:
            state = self.adam.state[flat]
            state["step"] = torch.zeros((), device=flat.device)
            for key in _MOMENTS:
                if key in state:
                    state[key].zero_()
                else:
                    state[key] = torch.zeros_like(flat)

    def close(self) -> None:
        """Frees every tensor now. The process groups are the process's, and serve the next engine.

        The garbage collector cannot do it: vLLM freezes what exists when it starts, and a
        traceback may still refer to the model.
        """
        modules = set(self.engine.module.modules())
        self.engine.destroy()
        FWD_MODULE_STACK[:] = [module for module in FWD_MODULE_STACK if module not in modules]
        for parameter in self.engine.module.parameters():
            parameter.grad = None
            parameter.data = parameter.new_empty(0)
            parameter.ds_tensor.data = parameter.new_empty(0)
        for owner in (self.shards, self.adam, self):
            vars(owner).clear()
        AcceleratorState._reset_state(reset_partial_state=True)
        torch.cuda.empty_cache()

    # Parking

    def park(self) -> None:
        """Between steps, leaves only the trained weights' own shards on the device."""
        self.park_frozen()
        if self.parked:
            return
        shards = self.shards
        masters = [
            flat
            for group, flat in enumerate(shards.fp32_partitioned_groups_flat)
            if group not in shards.aliased_fp32_sub_groups  # in float32, the model's own shards
        ]
        moments = [state[key] for state in self.adam.state.values() for key in _MOMENTS]
        buffers = [bucket.buffer for bucket in shards.ipg_buckets.values()]
        buckets = [buffer for buffer in buffers if buffer is not None]
        gradients = [*shards.grad_partitions_flat_buffers.values(), *buckets]
        self.parked = _Parked([*masters, *moments], scratch=gradients)
        torch.cuda.empty_cache()

    def park_frozen(self) -> None:
        """Parks LoRA's base. `gather` fetches a weight at a time, so an engine may be awake."""
        self.release()
        self._frozen.park()
        torch.cuda.empty_cache()

    @contextmanager
    def whole_model(self) -> Iterator[None]:
        """Lets a forward pass run during the block, even while the frozen weights are parked."""
        with self._frozen.present() as was_parked:
            yield
            if was_parked:
                self.shards.empty_partition_cache()  # on one rank, gathered weights are views

    def unpark(self) -> None:
        self._frozen.bring_back()
        if self.parked:
            self.parked.bring_back()
            self.parked = None

    def release(self) -> None:
        """Hands gathered parameters and cached memory back to the device."""
        self.engine.empty_partition_cache()

    # Whole tensors, for exports and checkpoints

    def gather(self, parameter: torch.nn.Parameter) -> torch.Tensor:
        shard = parameter.ds_tensor
        with self._frozen.present(shard), deepspeed.zero.GatheredParameters([parameter]):
            return parameter.detach().clone()

    def gather_state(self, parameter: torch.nn.Parameter) -> Iterator[tuple[str, torch.Tensor]]:
        self.unpark()
        for name, key in STATES.items():
            yield name, self.shards.get_full_hp_param(parameter, key).flatten()

    def restore(
        self, states: Iterator[tuple[torch.nn.Parameter, Mapping[str, FlatTensor]]], step: int
    ) -> None:
        """Takes this rank's slice of each flat state, however many ranks saved it."""
        self.release()
        self.forget_steps()
        for moments in self.adam.state.values():
            moments["step"].fill_(step)
        for parameter, state in states:
            size = parameter.ds_tensor.numel()
            start = min(parameter.ds_numel, size * self.world.rank)
            stop = min(parameter.ds_numel, start + size)
            for name, key in STATES.items():
                piece = torch.zeros(size)  # the last shard is padded
                if start < stop:
                    piece[: stop - start] = state[name][start:stop]
                self.shards.set_local_hp_param(piece, parameter, key)
        for group in range(len(self.shards.fp32_partitioned_groups_flat)):
            self.shards._reassign_or_swap_out_partitioned_parameters(group)

    # Self-checks

    def largest_weight(self) -> float:
        """The greatest magnitude among all ranks' trained weights. NaN counts as infinite."""
        self.unpark()
        largest = 0.0
        for flat in self.shards.fp32_partitioned_groups_flat:
            for extreme in flat.detach().aminmax():
                magnitude = abs(float(extreme))
                largest = math.inf if math.isnan(magnitude) else max(largest, magnitude)
        return max(self.world.gather(largest))

    def check_host_step(self, norm: float, max_norm: float) -> None:
        """After a first step: the host's Adam must have seen the gradient that the devices did."""
        states = [self.adam.state[flat] for flat in self.shards.fp32_partitioned_groups_flat]
        if any(state[key].device.type != "cpu" for state in states for key in _MOMENTS):
            raise RunError("DeepSpeed kept the optimiser's state on the GPU in spite of offload.")
        pieces = (piece for state in states for piece in state["exp_avg"].split(2**20))
        squares = self.world.sum(sum(float(piece.norm()) ** 2 for piece in pieces))
        # After one step, the first moment is the clipped gradient times 1 - beta1.
        beta1, _ = self.adam.defaults["betas"]
        seen = math.sqrt(squares) / (1 - beta1)
        sent = min(norm, max_norm or math.inf)
        if not math.isclose(seen, sent, rel_tol=0.02):
            raise RunError(
                f"A gradient of norm {sent:.4g} reached the optimiser in host memory with norm "
                f"{seen:.4g}. Set train.offload=park."
            )


def _adamw(parameters: list[torch.nn.Parameter], settings: TrainSettings) -> torch.optim.AdamW:
    matrices = [parameter for parameter in parameters if parameter.ndim > 1]
    norms_and_biases = [parameter for parameter in parameters if parameter.ndim <= 1]
    return torch.optim.AdamW(
        [{"params": matrices}, {"params": norms_and_biases, "weight_decay": 0.0}],
        lr=0.0,  # each step sets its own
        betas=(settings.adam_beta1, settings.adam_beta2),
        eps=settings.adam_epsilon,
        weight_decay=settings.weight_decay,
        fused=True,
    )


def _deepspeed_config(
    settings: TrainSettings, dtype: str, elements: int, offload: str
) -> dict[str, object]:
    sharding: dict[str, object] = {
        "stage": 3,
        "reduce_bucket_size": min(elements, REDUCE_BUCKET),
        "stage3_prefetch_bucket_size": PREFETCH,
        "stage3_param_persistence_threshold": KEPT_WHOLE,
        "stage3_max_live_parameters": LIVE_PARAMETERS,
        "stage3_max_reuse_distance": LIVE_PARAMETERS,
        "sub_group_size": LIVE_PARAMETERS,
    }
    if offload == "optimizer":
        # Unpinned: torch rounds a pinned buffer up to a power of two, and these are many GiB.
        sharding["offload_optimizer"] = {"device": "cpu", "pin_memory": False}
    return {
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        # Steps differ in their number of passes, so we say where each one ends.
        "managed_gradient_accumulation": False,
        "gradient_clipping": settings.max_grad_norm,
        "bf16": {"enabled": dtype == "bfloat16"},
        "data_types": {"grad_accum_dtype": "fp32"},
        "communication_data_type": "fp32",
        # DeepSpeed's own host Adam compiles at first use. torch's fused one is ready.
        "zero_force_ds_cpu_optimizer": False,
        "zero_optimization": sharding,
    }


class _Parked:
    """Frees the tensors' storage. They, and every view of them, are unusable until `bring_back`.

    Only the content of `kept` is saved, in host memory; `scratch` comes back as zeros.
    """

    def __init__(self, kept: Sequence[torch.Tensor], scratch: Sequence[torch.Tensor]) -> None:
        self._kept = [
            (tensor.detach(), tensor.detach().to("cpu", copy=True), _checksum(tensor))
            for tensor in kept
        ]
        self._scratch = list(scratch)
        storages = [tensor.untyped_storage() for tensor in [*kept, *scratch]]
        self._sizes = [(storage, storage.nbytes()) for storage in storages]

        device = storages[0].device
        before = torch.cuda.memory_allocated(device) if device.type == "cuda" else None
        for storage in storages:
            storage.resize_(0)
        if before is None:
            return
        freed = before - torch.cuda.memory_allocated(device)
        total = sum(size for _, size in self._sizes)
        if freed < 0.99 * total:
            raise RunError(
                f"Parking freed {freed:,} of the optimiser's {total:,} bytes. "
                "Set train.offload=optimizer."
            )

    def bring_back(self) -> None:
        for storage, size in self._sizes:
            storage.resize_(size)
        for tensor in self._scratch:
            tensor.zero_()
        for tensor, saved, checksum in self._kept:
            tensor.copy_(saved)
            if _checksum(tensor) != checksum:
                raise RunError("The optimiser's state changed while it was in host memory.")


class _Frozen:
    """Tensors that never change, so that one copy in host memory serves every parking."""

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        self._tensors = {id(tensor): tensor for tensor in tensors}
        self._copies: dict[int, torch.Tensor] = {}
        self._away: set[int] = set()

    def park(self) -> None:
        for key in self._tensors:
            self._free(key)

    def bring_back(self) -> None:
        for key in list(self._away):
            self._fill(key)

    @contextmanager
    def present(self, tensor: torch.Tensor | None = None) -> Iterator[bool]:
        """Brings back one tensor, or all, during the block. Yields whether any was away."""
        wanted = set(self._tensors) if tensor is None else {id(tensor)}
        fetched = wanted & self._away
        for key in fetched:
            self._fill(key)
        try:
            yield bool(fetched)
        finally:
            for key in fetched:
                self._free(key)

    def _free(self, key: int) -> None:
        tensor = self._tensors[key]
        if key not in self._copies:
            if tensor.untyped_storage().nbytes() != tensor.nbytes:
                raise RunError("A frozen weight shares its memory. Set train.offload=none.")
            self._copies[key] = tensor.detach().to("cpu", copy=True)
        tensor.untyped_storage().resize_(0)
        self._away.add(key)

    def _fill(self, key: int) -> None:
        tensor = self._tensors[key]
        tensor.untyped_storage().resize_(tensor.nbytes)
        tensor.detach().copy_(self._copies[key])
        self._away.remove(key)


def _checksum(tensor: torch.Tensor) -> int:
    """The sum of its bits, wrapping round: exact in any order of addition."""
    return int(tensor.detach().view(torch.int32).sum(dtype=torch.int32))
