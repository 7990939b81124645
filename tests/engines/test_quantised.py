"""Quantised teachers in real vLLM, against plain transformers on the weights they stand for."""

import asyncio
import itertools
import json
import math
import random
import shutil

import pytest
import torch
from safetensors.torch import save_file

import oracle
import support
from motab_train.engines.reference import check_scorer
from motab_train.planning.models import model_shape

GROUP = 64
INT8 = {"num_bits": 8, "type": "int", "symmetric": True}
CONFIGS = {
    "int8": {
        "quant_method": "compressed-tensors",
        "format": "int-quantized",
        "ignore": ["lm_head"],
        "config_groups": {
            "linear": {
                "targets": ["Linear"],
                "weights": INT8 | {"strategy": "channel"},
                "input_activations": INT8 | {"strategy": "token", "dynamic": True},
            }
        },
    },
    "gptq": {
        "quant_method": "gptq",
        "bits": 4,
        "group_size": GROUP,
        "desc_act": False,
        "sym": True,
    },
    "awq": {"quant_method": "awq", "bits": 4, "group_size": GROUP, "zero_point": True},
}


def packed(values, order=range(8)):
    """Eight 4-bit values of the last dimension to an int32."""
    eights = values.long().unflatten(-1, (-1, 8))[..., list(order)]
    return (eights << 4 * torch.arange(8)).sum(-1).int()


def quantised(weight, kind):
    """The tensors that the checkpoint stores, and the weight that they stand for."""
    if kind == "int8":
        scale = weight.abs().amax(1, keepdim=True) / 127
        levels = (weight / scale).round()
        return {"weight": levels.to(torch.int8), "weight_scale": scale}, levels * scale
    groups = weight.T.unflatten(0, (-1, GROUP))
    scales = (groups.abs().amax(1, keepdim=True) / 7).bfloat16()
    levels = (groups / scales).round()
    stored, scales_of = (levels + 8).flatten(0, 1), scales.squeeze(1)
    if kind == "gptq":  # which stores its zero points less one
        tensors = {"qweight": packed(stored.T).T, "qzeros": packed(torch.full(scales_of.shape, 7))}
        tensors["g_idx"] = torch.arange(len(stored), dtype=torch.int32) // GROUP
    else:
        tensors = {"qweight": packed(stored, (0, 2, 4, 6, 1, 3, 5, 7))}
        tensors["qzeros"] = packed(torch.full(scales_of.shape, 8))
    return tensors | {"scales": scales_of}, (levels * scales).flatten(0, 1).T


def teacher_and_twin(folder, kind, source=None):
    sizes = dict(hidden_size=128, intermediate_size=256, initializer_range=0.06)
    source = source or support.tiny_qwen(folder / "source", **sizes)
    teacher, twin = (shutil.copytree(source, folder / name) for name in (kind, "twin"))
    stored, plain = {}, {}
    for name, weight in support.weights(twin).items():
        plain[name], tensors = weight, {"weight": weight.bfloat16()}
        if name.endswith("_proj.weight"):
            tensors, plain[name] = quantised(weight, kind)
        stored |= {name.removesuffix("weight") + key: tensor for key, tensor in tensors.items()}
    for path, tensors in ((teacher, stored), (twin, plain)):
        tensors = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
        save_file(tensors, path / "model.safetensors", {"format": "pt"})
    config = json.loads((teacher / "config.json").read_text())
    config |= {"quantization_config": CONFIGS[kind], "dtype": "bfloat16"}
    (teacher / "config.json").write_text(json.dumps(config))
    return teacher, twin


@pytest.mark.parametrize("kind", CONFIGS)
def test_the_plan_counts_what_the_checkpoint_holds(tmp_path, kind):
    teacher, _ = teacher_and_twin(tmp_path, kind)
    held = sum(t.nbytes for name, t in support.weights(teacher).items() if "g_idx" not in name)
    assert model_shape(str(teacher), "teacher.model").weight_bytes(2) == pytest.approx(held, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["int8", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("gptq", "awq"))]
)
def test_a_quantised_teacher_scores_as_its_weights_do(tmp_path, kind):
    """The tolerance is for activations, which the engine rounds too. A wrong row is off by 0.7."""
    if kind != "int8" and torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("on CPU, vLLM's 4-bit kernel needs AVX-512")
    teacher, twin = teacher_and_twin(tmp_path, kind)
    engine = support.engine(str(teacher), dtype="float32" if kind == "int8" else "bfloat16")
    ids, offsets = random.Random(0).choices(range(330), k=80), [5, 6, 20, 47, 49, 80]
    asyncio.run(check_scorer(engine, ids))
    scores = asyncio.run(engine.score(ids, offsets, 20))
    expected = oracle.scores(twin, ids, list(itertools.pairwise(offsets)))
    assert scores.logprobs == pytest.approx([math.log(v) for v, _ in expected], abs=0.1)
    assert scores.entropies == pytest.approx([h for _, h in expected], abs=0.02)


@pytest.mark.long
def test_a_round_with_a_quantised_teacher(tmp_path, toy_teacher, unbroken):
    teacher, _ = teacher_and_twin(tmp_path, "int8", toy_teacher)
    support.run("synthesize", *support.small(tmp_path / "run", f"teacher.model={teacher}"))
    ours, plain = (
        [t["text"] for t in support.lines(run / "round_01/trajectories.jsonl")]
        for run in (tmp_path / "run", unbroken(1)[0])
    )
    assert sum(a == b for a, b in zip(ours, plain, strict=True)) >= 36  # of 40
