"""What the compiler makes of the kernel for an A100 and an H100. No GPU is needed."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

pytestmark = pytest.mark.slow

QWEN_VOCABULARY = 151_936


def compile_here(*args):
    os.environ.pop("TRITON_INTERPRET", None)
    from motab_kernels.inspection import compile_facts

    # A plain dict, since unpickling the dataclass would import Triton into pytest's process.
    return vars(compile_facts(*args))


@pytest.fixture(scope="module")
def compiled():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda *args: pool.submit(compile_here, *args).result()


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("dtype", "top_k", "target_k"),
    [
        (torch.bfloat16, 20, 0),
        (torch.bfloat16, 20, 20),
        (torch.float16, 1, 0),
        (torch.float32, 128, 128),
    ],
    ids=str,
)
def test_one_vectorised_pass_without_spills(compiled, capability, dtype, top_k, target_k):
    facts = compiled(capability, QWEN_VOCABULARY, dtype, top_k, target_k)
    assert facts["offset_bits"] == 64
    assert facts["reads_per_logit"] == 1
    assert facts["narrow_loads"] == 4
    assert facts["spill_bytes"] == 0


def test_unaligned_rows_are_not_reported_as_vectorised(compiled):
    facts = compiled(80, 50_257)
    assert facts["vector_loads"] == 0
    assert facts["narrow_loads"] > 4
