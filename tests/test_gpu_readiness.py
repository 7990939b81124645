"""What is for a GPU must start on a machine that has only some of our dependencies."""

import subprocess
import sys

import pytest

import support

pytestmark = pytest.mark.slow
COLLECT = "pytest.main(['--collect-only', '-q', 'tests/gpu/{}', *{}])"


def without(modules, code):
    hidden = f"import sys; sys.modules.update(dict.fromkeys({modules.split()}))"
    command = [sys.executable, "-c", f"{hidden}; {code}"]
    done = subprocess.run(
        command, cwd=support.ROOT, env=support.environment(), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_kernels_tests_and_benchmark_need_nothing_of_the_trainer():
    collect = COLLECT.format("test_kernel_gpu.py", ["--noconftest"])
    code = f"import benchmarks.kernel, pytest; sys.exit({collect})"
    assert "32_bit" in without("motab_train vllm transformers deepspeed pydantic msgspec", code)


def test_the_trainers_tests_need_no_vllm(tmp_path):
    code = (
        "sys.path.append('tests'); import pytest; "
        "from motab_train.engines.environment import set_rank_environment as s; s(); "
        f"import rank_programs; rank_programs.peak_memory('{tmp_path}', 1, 64); "
        f"sys.exit({COLLECT.format('test_training_gpu.py', [])})"
    )
    output = without("vllm", code)
    assert "planned" in output and "peak_memory" in output
