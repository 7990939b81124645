"""A decoder's dimensions, read from its config.json."""

from dataclasses import dataclass
from typing import Any

_SCALE_BITS = 16


def _grouped(bits: int, group: int | None, zero_points: bool) -> float:
    """A group of weights shares a scale. Without groups it is a whole row's, and negligible."""
    return bits + ((_SCALE_BITS + bits * zero_points) / group if group and group > 0 else 0)


def quantised_bits(config: dict[str, Any]) -> float | None:
    match config.get("quant_method"):
        case "fp8" | "fbgemm_fp8":
            return 8
        case "awq" | "gptq" | "awq_marlin" | "gptq_marlin":
            bits = config.get("bits") or config.get("w_bit") or 4
            return _grouped(bits, config.get("group_size", config.get("q_group_size", 128)), True)
        case "compressed-tensors":
            groups = (config.get("config_groups") or {}).values()
            sizes = [
                _grouped(w["num_bits"], w.get("group_size"), not w.get("symmetric", True))
                for group in groups
                if (w := group.get("weights"))
            ]
            return max(sizes, default=None)
    return None


# Sixteen bytes of 4-bit values share one byte of scale.
MXFP4_BITS = 4.25


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


@dataclass(frozen=True)
class ModelShape:
    parameters: int
    context_length: int
    vocabulary: int
    layers: int
    hidden: int
    heads: int
    kv_heads: int
    head_size: int
    mlp: int
    """The width of the MLP, or of one expert."""
    tied: bool
    experts: int
    """Routed experts in a layer; 0 in a dense model."""
    active_experts: int
    expert_parameters: int
    """The routed experts' matrices, in all layers."""
    sliding_layers: int
    sliding_window: int
    quantisation: str
    quantised_bits: float | None = None
    """For each weight of a linear layer, with its share of the scales. None if not known."""
    linear_attention: bool = False

    @property
    def embedding(self) -> int:
        return self.vocabulary * self.hidden

    @property
    def active_parameters(self) -> int:
        """Those that a token is multiplied by, so without an untied input embedding."""
        idle = self.expert_parameters * (self.experts - self.active_experts) // (self.experts or 1)
        return self.parameters - idle - (0 if self.tied else self.embedding)

    def kv_bytes_per_token(self, dtype_bytes: int, tp: int = 1) -> int:
        """On one device. Sliding layers count in full: the prefix cache keeps their old blocks."""
        return 2 * self.layers * max(1, self.kv_heads // tp) * self.head_size * dtype_bytes

    def weight_bytes(self, dtype_bytes: int, tp: int = 1) -> int:
        """In an engine, on one device."""
        if self.quantised_bits:
            plain = self.embedding * (1 if self.tied else 2)
            packed = (self.parameters - plain) * self.quantised_bits / 8
            return int(plain * dtype_bytes + packed) // tp
        if self.quantisation != "mxfp4" or not self.experts:
            return self.parameters * dtype_bytes // tp
        # vLLM's MXFP4 kernels pad both sides of an expert's matrices.
        padded = round_up(self.mlp // tp, 128) * round_up(self.hidden, 256)
        experts = self.expert_parameters // (self.mlp * self.hidden) * padded
        others = self.parameters - self.expert_parameters
        return others * dtype_bytes // tp + int(experts * MXFP4_BITS / 8)

    def pinned_bytes(self, dtype_bytes: int, tp: int = 1) -> int:
        """Asleep in host memory, where each of a device's matrices takes a power of two."""
        if self.experts or self.quantisation:
            return self.weight_bytes(dtype_bytes, tp) * 3 // 2

        def pinned(rows: int) -> int:
            return 1 << (rows * self.hidden * dtype_bytes // tp - 1).bit_length()

        heads = self.heads + 2 * self.kv_heads, self.heads
        layer = [*(count * self.head_size for count in heads), 2 * self.mlp, self.mlp]
        return self.layers * sum(map(pinned, layer)) + pinned(self.vocabulary) * (2 - self.tied)

    def adapter_parameters(self, rank: int) -> int:
        """With LoRA on every linear layer but the output layer. Routed experts get none."""
        attention = 4 * self.hidden + 2 * (self.heads + self.kv_heads) * self.head_size
        mlp = 0 if self.experts else 3 * (self.hidden + self.mlp)
        return self.layers * rank * (attention + mlp)

    def attended(self, context: float) -> float:
        """The positions that one token reads, averaged over the layers."""
        skipped = max(0, context - self.sliding_window) * self.sliding_layers / self.layers
        return context - skipped

    def splits_over(self, tp: int) -> bool:
        """vLLM divides the heads and the MLP evenly, and repeats KV heads when they are too few."""
        kv_splits = self.kv_heads % tp == 0 or tp % self.kv_heads == 0
        return self.heads % tp == 0 and kv_splits and self.mlp % tp == 0


def _rope_factor(config: dict[str, Any]) -> float:
    """How far vLLM extends the context. The config's length already counts YaRN and its kin."""
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}
    extends = rope.get("rope_type", rope.get("type")) in ("linear", "dynamic")
    return rope.get("factor", 1) if extends and "gemma3" not in str(config.get("model_type")) else 1


def read_shape(config: dict[str, Any]) -> ModelShape:
    """Raises ValueError, naming the key, for a config that does not describe a decoder."""
    if isinstance(config.get("text_config"), dict):
        config = config | config["text_config"]
    family = config.get("model_type")
    gpt2 = "n_embd" in config

    def size(*names: str, default: int | None = None) -> int:
        for name in names:
            value = config.get(name)
            if type(value) is int and value > 0:
                return value
            if value:
                raise ValueError(f"'{name}' is {value!r:.40}, not a positive whole number")
        if default is None:
            raise ValueError(f"it gives no '{names[0]}'")
        return default

    hidden = size("hidden_size", "n_embd")
    layers = size("num_hidden_layers", "n_layer", "num_layers")
    heads = size("num_attention_heads", "n_head")
    kv_heads = size("num_key_value_heads", default=1 if config.get("multi_query") else heads)
    head_size = size("head_dim", default=hidden // heads)
    vocabulary = size("vocab_size", "padded_vocab_size")
    context = size("max_position_embeddings", "n_positions", "seq_length", "max_seq_len")
    dense_mlp = size("intermediate_size", "n_inner", "ffn_hidden_size", default=4 * hidden)
    experts = size("num_local_experts", "num_experts", "n_routed_experts", default=0)
    mlp = size("moe_intermediate_size", default=dense_mlp) if experts else dense_mlp
    tied = bool(config.get("tie_word_embeddings", gpt2 or str(family).startswith("gemma")))

    qkv = (heads + 2 * kv_heads) * head_size
    layer = hidden * (qkv + heads * head_size) + 2 * hidden
    if gpt2 or config.get("attention_bias"):
        layer += qkv + hidden
    elif family in ("qwen2", "qwen2_moe"):
        layer += qkv
    if family in ("qwen3", "qwen3_moe"):
        layer += 2 * head_size  # the norms of queries and keys
    if family == "gpt_oss":
        layer += heads + experts * (1 + 2 * mlp + hidden)  # sinks; router and expert biases
    if gpt2:
        layer += dense_mlp + 3 * hidden  # the biases of the MLP and of both norms

    matrices = 2 if gpt2 else 3  # a gated MLP has a third
    expert_layers = layers - size("first_k_dense_replace", default=0) if experts else 0
    expert_parameters = expert_layers * experts * matrices * hidden * mlp
    shared = size("n_shared_experts", default=0) * mlp
    shared = size("shared_expert_intermediate_size", default=shared)
    parameters = (
        layers * layer
        + (layers - expert_layers) * matrices * hidden * dense_mlp
        + expert_layers * hidden * (experts + matrices * shared)
        + expert_parameters
        + vocabulary * hidden * (1 if tied else 2)
        + hidden * (context + 2 if gpt2 else 1)  # learned positions, and the last norm
    )

    sliding_layers = list(config.get("layer_types") or ()).count("sliding_attention")
    return ModelShape(
        parameters=parameters,
        context_length=int(context * _rope_factor(config)),
        vocabulary=vocabulary,
        layers=layers,
        hidden=hidden,
        heads=heads,
        kv_heads=kv_heads,
        head_size=head_size,
        mlp=mlp,
        tied=tied,
        experts=experts,
        active_experts=size("num_experts_per_tok", default=experts) if experts else 0,
        expert_parameters=expert_parameters,
        sliding_layers=sliding_layers,
        sliding_window=size("sliding_window") if sliding_layers else 0,
        quantisation=(config.get("quantization_config") or {}).get("quant_method", ""),
        linear_attention="linear_attention" in (config.get("layer_types") or ()),
        quantised_bits=quantised_bits(config.get("quantization_config") or {}),
    )
