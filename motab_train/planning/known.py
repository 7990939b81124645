"""The configs of the models that recipes name, so that planning them needs no network."""

from typing import Any

_KEYS = (
    "model_type",
    "num_hidden_layers",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_key_value_heads",
    "head_dim",
    "vocab_size",
    "max_position_embeddings",
    "tie_word_embeddings",
)
_ROWS = {
    "Qwen/Qwen3-32B": ("qwen3", 64, 5120, 25600, 64, 8, 128, 151936, 40960, False),
    "Qwen/Qwen3-8B": ("qwen3", 36, 4096, 12288, 32, 8, 128, 151936, 40960, False),
    "Qwen/Qwen3-4B": ("qwen3", 36, 2560, 9728, 32, 8, 128, 151936, 40960, True),
    "Qwen/Qwen3-4B-Instruct-2507": ("qwen3", 36, 2560, 9728, 32, 8, 128, 151936, 262144, True),
    "Qwen/Qwen3-1.7B": ("qwen3", 28, 2048, 6144, 16, 8, 128, 151936, 40960, True),
    "Qwen/Qwen3-0.6B": ("qwen3", 28, 1024, 3072, 16, 8, 128, 151936, 40960, True),
    "Qwen/Qwen2.5-7B-Instruct": ("qwen2", 28, 3584, 18944, 28, 4, 128, 152064, 32768, False),
    "meta-llama/Llama-3.2-3B-Instruct": ("llama", 28, 3072, 8192, 24, 8, 128, 128256, 131072, True),
    "openai/gpt-oss-120b": ("gpt_oss", 36, 2880, 2880, 64, 8, 64, 201088, 131072, False),
}

KNOWN: dict[str, dict[str, Any]] = {
    name: dict(zip(_KEYS, row, strict=True)) for name, row in _ROWS.items()
}
KNOWN["openai/gpt-oss-120b"] |= {
    "attention_bias": True,
    "num_local_experts": 128,
    "num_experts_per_tok": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 18,
    "sliding_window": 128,
    "quantization_config": {"quant_method": "mxfp4"},
}
KNOWN["Qwen/Qwen3-8B-AWQ"] = KNOWN["Qwen/Qwen3-8B"] | {
    "quantization_config": {"quant_method": "awq", "bits": 4, "group_size": 128}
}
