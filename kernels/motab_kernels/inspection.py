"""Compiling the kernel for a GPU that need not be present, and reading what came out.

This is the only module that uses Triton's private parts. It borrows the launcher's own argument
binder, because vectorisation depends on what the binder infers about alignment and strides.
"""

import re
import subprocess
import tempfile
from dataclasses import dataclass

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, CompiledKernel, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from motab_kernels.triton_backend import LANE_WIDTH, LANES, WARPS, launch_arguments
from motab_kernels.triton_kernel import score_row

_WARP_SIZE = 32


@dataclass(frozen=True)
class CompileFacts:
    registers: int
    """A thread's registers."""
    spill_bytes: int
    """A thread's stack and local memory, which is where spilled registers go."""
    vector_loads: int
    """128-bit loads from global memory, in the PTX."""
    narrow_loads: int
    """All other loads from global memory. A row's flag, target, step and target logit need four."""
    reads_per_logit: float
    """The bytes that the vector loads fetch, over the bytes of one block of logits."""
    offset_bits: int
    """The width of the narrowest offset that is added to a pointer to logits."""


def compile_facts(
    capability: int,
    vocabulary: int,
    dtype: torch.dtype = torch.bfloat16,
    top_k: int = 20,
    target_k: int = 0,
) -> CompileFacts:
    """Describe the kernel that contiguous logits get on, say, sm_80 (`capability=80`)."""
    kernel = _compile(capability, vocabulary, dtype, top_k, target_k)
    usage = _resource_usage(kernel.asm["cubin"])
    loads = re.findall(r"\bld\.global\S*", kernel.asm["ptx"])
    vector_loads = sum(load.endswith((".v4.b32", ".v2.b64")) for load in loads)
    block_bytes = LANES * LANE_WIDTH * dtype.itemsize
    return CompileFacts(
        registers=usage["REG"],
        spill_bytes=usage["STACK"] + usage["LOCAL"],
        vector_loads=vector_loads,
        narrow_loads=len(loads) - vector_loads,
        reads_per_logit=vector_loads * 16 * WARPS * _WARP_SIZE / block_bytes,
        offset_bits=_offset_bits(kernel.asm["ttir"]),
    )


def _compile(
    capability: int, vocabulary: int, dtype: torch.dtype, top_k: int, target_k: int
) -> CompiledKernel:
    if not isinstance(score_row, JITFunction):
        raise RuntimeError("the kernel cannot be compiled while TRITON_INTERPRET is set")
    rows = 2
    top = torch.empty(rows, target_k, dtype=torch.int32), torch.empty(rows, target_k)
    arguments = launch_arguments(
        logits=torch.empty(rows, vocabulary, dtype=dtype),
        targets=torch.empty(rows, dtype=torch.int64),
        step_ids=torch.empty(rows, dtype=torch.int64),
        opens=torch.empty(rows, dtype=torch.bool),
        sums=torch.empty(rows, dtype=torch.float64),
        entropies=torch.empty(rows, dtype=torch.float32),
        top_k=top_k,
        top=top if target_k else None,
    )
    target = GPUTarget("cuda", capability, _WARP_SIZE)
    backend = make_backend(target)
    bind = create_function_from_signature(score_row.signature, score_row.params, backend)
    bound = bind(**arguments)
    options, signature, constants, attributes = score_row._pack_args(backend, arguments, *bound)
    source = ASTSource(score_row, signature, constants, attributes)
    return triton.compile(source, target=target, options=vars(options))


def _resource_usage(cubin: bytes) -> dict[str, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {name: int(size) for name, size in re.findall(r"\b([A-Z]+):(\d+)", report)}


def _offset_bits(ttir: str) -> int:
    # The IR keeps the source's names, with a suffix where one is used twice.
    widths = re.findall(r"%(?:row_logits|block|chosen)\w* = tt\.addptr .*i(32|64)>? loc", ttir)
    return min(map(int, widths))
