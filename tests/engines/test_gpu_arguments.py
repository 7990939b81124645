"""vLLM's own checks for CUDA, on the engines of every GPU recipe. No GPU is needed."""

import json

import pytest

import support
from cuda_platform import RECIPES

pytestmark = [pytest.mark.slow, pytest.mark.long]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cuda")
    support.run(folder, module="cuda_platform", HF_HUB_OFFLINE="1")
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("recipe", sorted({*RECIPES, "qwen3_4b_limo", "one_gpu"}))
def test_vllm_accepts_the_arguments_and_keeps_what_we_rely_on(results, recipe):
    for role, found in results[recipe]:
        assert found == {
            "worker": "vllm.v1.worker.gpu_worker.Worker",
            "as_planned": True,
            "sleeps": role != "served",
            "caches_prefixes": True,
            "graphs": True,
            "asynchronous": False,
            "other_runner": False,
            "fused_all_reduce": False,
        }, role


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("a renamed pass", "enable_fi_allreduce_fusion"),
        ("an unknown backend", "TRITON"),
        ("an uneven split", "divisible"),
    ],
)
def test_a_planted_fault_is_refused(results, fault, message):
    assert message in results[fault]["error"]
