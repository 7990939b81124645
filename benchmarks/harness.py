"""What the engine and trainer benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

if TYPE_CHECKING:
    from motab_train.config.settings import Recipe
    from motab_train.run.setup import Setup

GPT2, DISTILGPT2 = "openai-community/gpt2", "distilbert/distilgpt2"


def tiny_qwen(folder: Path, layers: int = 2, width: int = 64, seed: int = 0) -> str:
    """A random Qwen3 with the toy tokenizer and room for long sequences."""
    import torch
    from transformers import Qwen3Config, Qwen3ForCausalLM
    from transformers.utils import logging

    from motab_train.toy.tokenizer import build_tokenizer

    tokenizer = build_tokenizer()
    config = Qwen3Config(
        vocab_size=len(tokenizer),
        hidden_size=width,
        intermediate_size=3 * width,
        num_hidden_layers=layers,
        num_attention_heads=width // 32,
        num_key_value_heads=width // 64,
        head_dim=32,
        max_position_embeddings=16_384,
        initializer_range=0.1,
        eos_token_id=tokenizer.eos_token_id,
    )
    torch.manual_seed(seed)
    logging.disable_progress_bar()
    Qwen3ForCausalLM(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function` where no other side of the comparison has changed torch or vLLM."""
    module = sys.modules[function.__module__].__spec__.name
    with tempfile.TemporaryDirectory() as folder:
        call, log = Path(folder, "call.json"), Path(folder, "log")
        call.write_text(json.dumps(args))
        psutil.cpu_times_percent()
        with log.open("w") as output:
            command = [sys.executable, "-m", __name__, f"{module}:{function.__name__}", str(call)]
            done = subprocess.run(command, stdout=output, stderr=output, check=False)
        if done.returncode:
            sys.exit(log.read_text()[-2500:])
        if (stolen := psutil.cpu_times_percent().steal) > 3:
            print(f"Distrust the next figure: other guests took {stolen:.0f}% of the CPU.")
        return json.loads(call.read_text())


def stock_engine(model: str, context: int) -> Any:
    """vLLM as it comes, with enough cache for every trajectory."""
    os.environ.update(VLLM_NO_USAGE_STATS="1", VLLM_ENABLE_V1_MULTIPROCESSING="0")
    os.environ.update(VLLM_CPU_OMP_THREADS_BIND="nobind", VLLM_HOST_IP="127.0.0.1")
    os.environ.update(GLOO_SOCKET_IFNAME="lo")
    import torch
    from vllm import LLM

    cuda = torch.cuda.is_available()
    return LLM(
        model,
        dtype="bfloat16" if cuda else "float32",
        enforce_eager=not cuda,
        max_model_len=context,
        kv_cache_memory_bytes=2 * 2**30,
        gpu_memory_utilization=0.1,
        generation_config="vllm",
    )


def stock_generate(llm: Any, prompts: list[list[int]], params: Any) -> list[Any]:
    return llm.generate([{"prompt_token_ids": ids} for ids in prompts], params, use_tqdm=False)


def set_up(recipe: "Recipe") -> "Setup":
    from motab_train.engines.environment import set_rank_environment
    from motab_train.run.placing import check_fit
    from motab_train.run.preflight import prepare
    from motab_train.run.setup import Verb

    set_rank_environment()
    setup = prepare(recipe, check_fit(recipe, Verb.SYNTHESIZE), Verb.SYNTHESIZE)
    assert setup is not None
    return setup


if __name__ == "__main__":
    import pkgutil

    call = Path(sys.argv[2])
    call.write_text(json.dumps(pkgutil.resolve_name(sys.argv[1])(*json.loads(call.read_text()))))
    os._exit(0)
