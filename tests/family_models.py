"""A random model of two layers for each family, with whatever sets its architecture apart."""

import json
from dataclasses import dataclass, field

import torch
import transformers
from safetensors.torch import load_file, save_file

import family_tokenizers

VOCABULARY, WINDOW = 512, 16
SHAPE = dict(
    vocab_size=VOCABULARY,
    hidden_size=64,
    intermediate_size=96,
    num_hidden_layers=2,
    num_attention_heads=2,
    num_key_value_heads=1,
    head_dim=32,
    max_position_embeddings=512,
    initializer_range=0.12,
    tie_word_embeddings=False,
)
TIED = dict(tie_word_embeddings=True)
WINDOWED = dict(sliding_window=WINDOW, layer_types=["sliding_attention", "full_attention"])
LLAMA_ROPE = dict(
    rope_type="llama3",
    rope_theta=500000.0,
    factor=8.0,
    low_freq_factor=1.0,
    high_freq_factor=4.0,
    original_max_position_embeddings=64,
)
YARN = dict(rope_type="yarn", rope_theta=500000.0, factor=4.0, original_max_position_embeddings=128)
EXPERTS = dict(num_experts=4, num_experts_per_tok=2, moe_intermediate_size=32, norm_topk_prob=True)
QWEN3_5 = dict(
    layer_types=["linear_attention", "full_attention"],
    linear_key_head_dim=128,  # the only size that vLLM's CPU kernel has
    linear_value_head_dim=128,
    linear_num_key_heads=1,
    linear_num_value_heads=1,
    # vLLM's cache blocks are as large as the linear state. Wide heads make that few tokens.
    head_dim=256,
    num_key_value_heads=2,
    initializer_range=0.06,
    rope_parameters=dict(
        rope_type="default",
        rope_theta=1e7,
        partial_rotary_factor=0.25,
        mrope_section=[11, 11, 10],
        mrope_interleaved=True,
    ),
)
GEMMA3 = WINDOWED | TIED | dict(query_pre_attn_scalar=48)
# Four layers, since the last two take their keys and values from the first two.
GEMMA4 = TIED | dict(
    num_hidden_layers=4,
    num_kv_shared_layers=2,
    sliding_window=WINDOW,
    layer_types=WINDOWED["layer_types"] * 2,
    global_head_dim=64,
    final_logit_softcapping=3.0,
    hidden_size_per_layer_input=16,
    vocab_size_per_layer_input=VOCABULARY,
)
PHI = TIED | dict(
    original_max_position_embeddings=32,
    sliding_window=262144,
    rope_parameters=dict(
        rope_type="longrope",
        rope_theta=10000.0,
        partial_rotary_factor=0.75,
        short_factor=[1.0] * 12,
        long_factor=[1.0 + n for n in range(12)],
    ),
)
GRANITE = TIED | dict(
    logits_scaling=0.5, embedding_multiplier=3.0, residual_multiplier=0.5, attention_multiplier=0.1
)
TOWER = dict(hidden_size=32, intermediate_size=32)
SIGLIP = TOWER | dict(num_hidden_layers=1, num_attention_heads=1, image_size=28, patch_size=14)
IMAGE = dict(image_token_id=VOCABULARY - 1, video_token_id=VOCABULARY - 2)


@dataclass(frozen=True)
class Family:
    tokenizer: str
    model_type: str
    text: dict = field(default_factory=dict)
    whole: dict | None = None  # the rest of a config that has a tower
    engine_dtype: str = "float32"


FAMILIES = {
    "qwen3_moe": Family("qwen3_moe", "qwen3_moe", EXPERTS),
    "qwen2.5": Family("qwen2.5", "qwen2", TIED),
    "qwen3": Family("qwen3", "qwen3"),
    "qwen3.5": Family("qwen3.5", "qwen3_5_text", QWEN3_5, engine_dtype="bfloat16"),
    "qwen3.5_vision": Family(
        "qwen3.5",
        "qwen3_5",
        QWEN3_5 | TIED,
        IMAGE | TIED | dict(vision_config=TOWER | dict(depth=1, num_heads=1, out_hidden_size=64)),
        engine_dtype="bfloat16",
    ),
    "llama3": Family("llama3", "llama", TIED | dict(rope_parameters=LLAMA_ROPE)),
    "r1_qwen": Family("r1_qwen", "qwen2", dict(sliding_window=WINDOW, use_sliding_window=False)),
    "r1_llama": Family("r1_llama", "llama", dict(rope_parameters=LLAMA_ROPE)),
    "mistral": Family("mistral", "mistral", dict(sliding_window=WINDOW)),
    "mistral3_vision": Family(
        "mistral",
        "mistral3",
        dict(model_type="mistral", sliding_window=None),
        dict(vision_config=SIGLIP | dict(model_type="pixtral"), image_token_index=VOCABULARY - 1),
    ),
    "gemma3": Family("gemma3", "gemma3_text", GEMMA3),
    "gemma3_vision": Family(
        "gemma3",
        "gemma3",
        GEMMA3,
        dict(vision_config=SIGLIP, mm_tokens_per_image=4, image_token_index=VOCABULARY - 1),
    ),
    "gemma4": Family("gemma4", "gemma4_text", GEMMA4),
    "gemma4_vision": Family(
        "gemma4",
        "gemma4",
        GEMMA4,
        IMAGE | dict(vision_config=TOWER | dict(num_hidden_layers=1, position_embedding_size=16)),
    ),
    "phi4_mini": Family("phi4_mini", "phi3", PHI),
    "olmo3_think": Family(
        "olmo3_think", "olmo3", WINDOWED | dict(rope_scaling=YARN, rope_theta=500000.0)
    ),
    "granite": Family("granite", "granite", GRANITE),
    "smollm2": Family("smollm2", "llama", TIED),
}


def save(family, folder):
    tokens = family_tokenizers.save(family.tokenizer, folder)
    text = tokens | SHAPE | family.text
    settings = family.whole | {"text_config": text} if family.whole else text
    settings = json.loads(json.dumps(settings))  # a copy, which transformers may change
    config = transformers.AutoConfig.for_model(family.model_type, **settings)
    kind = "AutoModelForImageTextToText" if family.whole else "AutoModelForCausalLM"
    torch.manual_seed(0)
    model = getattr(transformers, kind).from_config(config)
    for name, tensor in model.state_dict().items():
        if tensor.ndim == 1 and "A_log" not in name:  # norms and biases start out all alike
            tensor += 0.1 * torch.randn_like(tensor)
    model.save_pretrained(folder)
    family_tokenizers.save(family.tokenizer, folder)  # again, for its generation config
    if family.model_type == "gemma3":
        _use_published_gemma3_names(folder / "model.safetensors")
    return str(folder)


def _use_published_gemma3_names(path):
    renamed = {}
    for name, tensor in load_file(path).items():
        name = name.removeprefix("model.").replace("language_model.model.", "language_model.")
        name = name.replace("language_model.", "language_model.model.")
        name = name.replace("vision_tower.vision_model.", "vision_tower.")
        renamed[name.replace("vision_tower.", "vision_tower.vision_model.")] = tensor
    save_file(renamed, path, metadata={"format": "pt"})
