"""A decoder's dimensions, read from its config.json."""

from dataclasses import dataclass
from typing import Any

_SCALE_BITS = 16
_MXFP4_BITS = 4.25  # sixteen bytes of 4-bit values share one byte of scale

_Config = dict[str, Any]  # config.json, or a section of it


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
        return others * dtype_bytes // tp + int(experts * _MXFP4_BITS / 8)

    def pinned_bytes(self, dtype_bytes: int, tp: int = 1) -> int:
        """Asleep in host memory, where each of a device's matrices takes a power of two."""
        if self.experts or self.quantisation:
            return self.weight_bytes(dtype_bytes, tp) * 3 // 2

        def pinned(rows: int) -> int:
            return 1 << (rows * self.hidden * dtype_bytes // tp - 1).bit_length()

        qkv = (self.heads + 2 * self.kv_heads) * self.head_size
        attention = pinned(qkv) + pinned(self.heads * self.head_size)
        mlp = pinned(2 * self.mlp) + pinned(self.mlp)
        embeddings = 1 if self.tied else 2
        return self.layers * (attention + mlp) + embeddings * pinned(self.vocabulary)

    def adapter_parameters(self, rank: int) -> int:
        """With LoRA on every linear layer but the output layer. Routed experts get none."""
        attention = 4 * self.hidden + 2 * (self.heads + self.kv_heads) * self.head_size
        mlp = 0 if self.experts else 3 * (self.hidden + self.mlp)
        return self.layers * rank * (attention + mlp)

    def attended(self, context: float) -> float:
        """The positions that one token reads, averaged over the layers."""
        skipped = max(0, context - self.sliding_window) * self.sliding_layers / self.layers
        return context - skipped

    def heads_split_over(self, devices: int) -> bool:
        """The heads are divided evenly, and KV heads are repeated when they are too few."""
        kv_splits = self.kv_heads % devices == 0 or devices % self.kv_heads == 0
        return self.heads % devices == 0 and kv_splits

    def splits_over(self, tp: int) -> bool:
        """vLLM's tensor parallelism divides the MLP too."""
        return self.heads_split_over(tp) and self.mlp % tp == 0


def read_shape(config: _Config) -> ModelShape:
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

    quantisation = config.get("quantization_config") or {}
    layer_types = list(config.get("layer_types") or ())
    sliding_layers = layer_types.count("sliding_attention")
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
        quantisation=quantisation.get("quant_method", ""),
        linear_attention="linear_attention" in layer_types,
        quantised_bits=_quantised_bits(quantisation),
    )


def _rope_factor(config: _Config) -> float:
    """How far vLLM extends the context. The config's length already counts YaRN and its kin."""
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}
    kind = rope.get("rope_type", rope.get("type"))
    if kind not in ("linear", "dynamic") or "gemma3" in str(config.get("model_type")):
        return 1
    return rope.get("factor", 1)


def _quantised_bits(config: _Config) -> float | None:
    match config.get("quant_method"):
        case "fp8" | "fbgemm_fp8":
            return 8
        case "awq" | "gptq" | "awq_marlin" | "gptq_marlin":
            bits = config.get("bits") or config.get("w_bit") or 4
            group_size = config.get("group_size", config.get("q_group_size", 128))
            return _bits_with_scales(bits, group_size, zero_points=True)
        case "compressed-tensors":
            sizes = []
            for group in (config.get("config_groups") or {}).values():
                weights = group.get("weights")
                if weights:
                    bits, group_size = weights["num_bits"], weights.get("group_size")
                    zero_points = not weights.get("symmetric", True)
                    sizes.append(_bits_with_scales(bits, group_size, zero_points))
            return max(sizes, default=None)
    return None


def _bits_with_scales(bits: int, group_size: int | None, zero_points: bool) -> float:
    """A group of weights shares a scale. Without groups it is a whole row's, and negligible."""
    if not group_size or group_size < 0:
        return bits
    shared = _SCALE_BITS + bits if zero_points else _SCALE_BITS
    return bits + shared / group_size
