"""The weight sync after a sleep that really loses the weights, as it does on a GPU."""

import asyncio

import pytest
import torch

import family_models
import oracle
import support
from motab_train.engines.weight_sync import Reading, check_sync, engine_logprobs, push_weights
from motab_train.errors import RunError
from motab_train.toy.tokenizer import build_tokenizer

pytestmark = [pytest.mark.slow, pytest.mark.long]
IDS = list(range(3, 90))


def lose_memory(model):
    """A level-2 sleep saves the model's buffers, and nothing else."""
    kept = {buffer.data_ptr() for buffer in model.buffers()}
    loose = [value for module in model.modules() for value in vars(module).values()]
    for tensor in [*model.parameters(), *filter(torch.is_tensor, loose)]:
        if tensor.data_ptr() not in kept:
            tensor.data.zero_()


@pytest.fixture
def gpu_matrices(monkeypatch):
    """On CPU vLLM multiplies by repacked copies, which a GPU does not have."""
    from vllm.model_executor.layers import utils

    def plain(layer, remove_weight):
        layer.cpu_linear = torch.nn.functional.linear

    monkeypatch.setattr(utils, "dispatch_cpu_unquantized_gemm", plain)


@pytest.mark.parametrize("family", ["qwen3", "qwen2", "llama"])  # the GPU recipes' students
def test_a_sync_restores_all_that_sleep_loses_and_its_check_notices_less(
    tmp_path, gpu_matrices, family
):
    from transformers import AutoConfig, AutoModelForCausalLM

    own = {"qwen3": family_models.TIED, "qwen2": {}}.get(
        family, family_models.TIED | {"rope_parameters": dict(family_models.LLAMA_ROPE)}
    )
    config = AutoConfig.for_model(family, **family_models.SHAPE | own)
    for seed in (0, 1):
        torch.manual_seed(seed)
        model = AutoModelForCausalLM.from_config(config)
        for parameter in model.parameters():  # so that no bias is 0, and no norm 1
            parameter.data += 0.05 * torch.randn_like(parameter)
        model.save_pretrained(tmp_path / str(seed))
    build_tokenizer().save_pretrained(tmp_path / "0")
    weights = model.state_dict()  # with a tied output matrix named, as the trainer gives it
    expected = oracle.logprobs(str(tmp_path / "1"), IDS)[range(len(IDS) - 1), IDS[1:]].numpy()
    engine = support.engine(str(tmp_path / "0"))

    def sync(without=None, loses=True):
        engine.sleep(level=2)
        if loses:
            engine.llm.apply_model(lose_memory)
        push_weights(engine, ((n, t.clone()) for n, t in weights.items() if n != without))
        check_sync(Reading(expected, asyncio.run(engine_logprobs(engine, IDS))), None, "float32")

    sync()
    sync()  # vLLM's second reload starts from what its first left
    sync(without="model.norm.weight", loses=False)  # which a CPU's own sleep cannot show
    with pytest.raises(RunError, match="not the same model"):
        sync(without="model.norm.weight")
