"""The vLLM arguments that a user may not set, each with its reason."""

from typing import Any

_SCORER = "the scorer would be wrong or unchecked with another value"
_SET_BY_KEY = {
    "model": "model",
    "tokenizer": "model",
    "dtype": "dtype",
    "max_model_len": "max_length",
    "kv_cache_memory_bytes": "kv_cache_gib",
    "num_gpu_blocks_override": "kv_cache_gib",
    "model_weights": "model",
    "tensor_parallel_size": "teacher.tensor_parallel_size",
    "trust_remote_code": "trust_remote_code",
}
_REFUSED = {
    **{name: f"the key `{key}` sets it" for name, key in _SET_BY_KEY.items()},
    **dict.fromkeys(
        (
            "async_scheduling", "worker_cls", "worker_extension_cls", "scheduler_cls",
            "distributed_executor_backend", "pipeline_parallel_size", "data_parallel_size",
            "decode_context_parallel_size", "prefill_context_parallel_size", "enable_dbo",
            "kv_sharing_fast_prefill", "kv_transfer_config", "kv_offloading_size",
            "logprobs_mode", "logits_processors", "runner", "convert", "enable_lora",
        ),
        _SCORER,
    ),
    **dict.fromkeys(
        ("generation_config", "override_generation_config"), "the recipe decides how to sample"
    ),
    **dict.fromkeys(
        ("revision", "tokenizer_revision", "hf_config_path"),
        "only the engine would see it; download that revision, and name its folder",
    ),
    "enable_sleep_mode": "the engines must give their memory back",
    **dict.fromkeys(("spec_method", "spec_model", "spec_tokens"), "use speculative_config"),
}  # fmt: skip


def check_engine_args(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments under their Python names: vLLM's documentation also spells them as flags."""
    named = {name.lstrip("-").replace("-", "_"): value for name, value in arguments.items()}
    refused = named.keys() & _REFUSED.keys()
    if refused:
        name = min(refused)
        raise ValueError(f"{name} cannot be set: {_REFUSED[name]}")
    if str(named.get("load_format")).lower() == "dummy":
        raise ValueError("load_format cannot be dummy: the weights would be random")
    for name in ("hf_overrides", "speculative_config"):
        if not isinstance(named.get(name) or {}, dict):
            raise ValueError(f"{name} must be a mapping of keys to values")
    speculation = named.get("speculative_config")
    if speculation and (speculation.get("method") != "ngram" or "model" in speculation):
        # https://github.com/vllm-project/vllm/issues/53488
        raise ValueError(
            "speculative_config needs `method: ngram` and no `model`. A draft model runs before "
            "the scorer, and on a GPU can overwrite the hidden states that V and H come from"
        )
    if speculation and speculation.get("rejection_sample_method") == "synthetic":
        raise ValueError("rejection_sample_method cannot be synthetic: it ignores the model")
    counts = named | (speculation or {})
    for name in ("max_num_seqs", "max_num_batched_tokens", "num_speculative_tokens"):
        if not isinstance(counts.get(name) or 0, int):
            raise ValueError(f"{name} must be a whole number")
    return named
