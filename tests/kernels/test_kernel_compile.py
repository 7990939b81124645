"""What the compiler makes of the kernel for an A100 and an H100. No GPU is needed."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

import support

pytestmark = pytest.mark.slow

QWEN_VOCABULARY = 151_936
USERS_TRITON = {"2.13.0": "3.7.1"}  # what each CUDA build of torch pins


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


@pytest.mark.long
def test_it_compiles_with_the_triton_that_gpu_installs_get(tmp_path):
    version = USERS_TRITON[torch.__version__.partition("+")[0]]
    install = ["install", "--quiet", "--no-deps", "--target", tmp_path, f"triton=={version}"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    kernels = shutil.copytree(support.ROOT / "kernels/motab_kernels", tmp_path / "motab_kernels")
    program = f"""
import triton
from motab_kernels.inspection import compile_facts
assert triton.__version__ == {version!r}
for capability in (80, 89, 90, 100, 120):
    for target_k in (0, 20):
        facts = compile_facts(capability, {QWEN_VOCABULARY}, target_k=target_k)
        assert (facts.spill_bytes, facts.offset_bits) == (0, 64), facts
        assert capability > 90 or facts.reads_per_logit == 1, facts
"""

    def compile_there():
        env = support.environment(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path / "cache"))
        command = [sys.executable, "-c", program]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    try:
        done = compile_there()
        assert done.returncode == 0, done.stderr
        # The planted fault is an argument that only a later Triton has.
        kernel = kernels / "triton_kernel.py"
        later = "tl.max(tl.topk(peaks, 2, descending=True))"
        kernel.write_text(kernel.read_text().replace("tl.max(peaks)", later))
        assert "unexpected keyword argument 'descending'" in compile_there().stderr
    finally:
        shutil.rmtree(tmp_path / "triton")  # 700 MB
