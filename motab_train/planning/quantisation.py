"""The size of a quantised weight, from a model's `quantization_config`."""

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
