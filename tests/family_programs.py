"""Each family against plain transformers: `python -m family_programs NAME FOLDER FAMILY ...`.

Many share a process, since starting one costs more than checking a family.
"""

import asyncio
import gc
import itertools
import json
import math
import os
import random
import sys
import traceback
from pathlib import Path

import pytest
import torch
from peft import PeftModel
from tokenizers import Tokenizer
from transformers import AutoConfig, AutoTokenizer

import family_models
import oracle
import support
from motab_train.distributed.world import World
from motab_train.training import attention, loss, zero
from motab_train.training.export import export_student
from rank_programs import LENGTHS, make_trainer, sample_file

PACKS = [[0, 1, 6], [3], [2, 4]]  # on two ranks, unequal numbers of packs and of samples
IDS = random.Random(0).choices(range(300), k=150)
CONTEXT = 256
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 128}


def trained(world, model, folder, *overrides):
    """A trainer after one step, whose loss and gradient were those of each sample alone."""
    settings = (f"max_length={CONTEXT}", "train.max_grad_norm=0", *overrides)
    trainer = make_trainer(world, model, "float32", *settings)
    kinds = getattr(trainer.model.trunk.config, "layer_types", None) or ()
    assert trainer.model.packable == ("linear_attention" not in kinds)
    trainer.check_kernels(IDS[:40])
    trainer.rehearse(IDS[:40])
    row = trainer.step(sample_file(folder, world), PACKS, 3e-3)

    plain, samples = oracle.load(model), support.random_samples(LENGTHS)
    chosen = [samples[index] for pack in PACKS for index in pack]
    tokens = sum(end - start for sample in chosen for start, end in sample.loss_spans)
    mean = sum(support.plain_loss(plain, sample) for sample in chosen) / tokens
    assert row["train/loss"] == pytest.approx(mean.item(), rel=1e-5)
    if not trainer.model.adapter:
        mean.backward()
        ours = dict(trainer.model.lm.named_parameters())
        expected = {name: p.grad for name, p in plain.named_parameters() if p.grad is not None}
        assert ours.keys() == expected.keys()
        for name, gradient in expected.items():
            # Adam's first moment is now a tenth of the gradient.
            found = 10 * dict(trainer.zero.gather_state(ours[name]))["exp_avg"]
            assert (found - gradient.flatten()).norm() <= 1e-3 * gradient.norm() + 1e-7, name
    return trainer


def target_logprobs(model):
    with torch.no_grad():
        rows = model(torch.tensor([IDS])).logits[0].log_softmax(-1)
    return rows[range(len(IDS) - 1), IDS[1:]].numpy()


def exported(trainer, model, folder):
    """The export's log-probabilities in plain transformers, once they are the trainer's."""
    export_student(trainer, support.chat(model), folder)
    text = "So x = 12345, isn't it?\n\n  Then é ≤ 中.\n"
    spelt = Tokenizer.from_file(f"{model}/tokenizer.json").encode(text, add_special_tokens=False)
    source, ours = (
        AutoTokenizer.from_pretrained(path).encode(text, add_special_tokens=False)
        for path in (model, folder)
    )
    assert ours == spelt.ids
    changed = ["model.safetensors"]
    if source != spelt.ids:
        changed.append("tokenizer_config.json")
    for path in Path(model).iterdir():
        same = path.read_bytes() == (folder / path.name).read_bytes()
        assert same == (path.name not in changed), path.name
    before, after = support.weights(model), support.weights(folder)
    assert {k: t.shape for k, t in before.items()} == {k: t.shape for k, t in after.items()}
    for name in before:
        if any(part in name for part in ("vision", "visual", "multi_modal")):
            assert torch.equal(before[name], after[name]), name
    expected = target_logprobs(oracle.load(folder))
    assert abs(expected - target_logprobs(oracle.model(model))).mean() > 0.01
    assert abs(trainer.logprobs(IDS) - expected).max() < 1e-3
    return expected


def with_engine(world, family, folder):
    from motab_train.engines.engine import Engine
    from motab_train.engines.reference import check_scorer
    from motab_train.engines.weight_sync import engine_logprobs, push_weights

    model = family_models.save(family, folder / "source")
    spec = support.spec(model, dtype=family.engine_dtype, context=CONTEXT)
    engine = Engine(spec)
    limit = {"float32": 1e-3, "bfloat16": 0.02}[family.engine_dtype]
    asyncio.run(check_scorer(engine, IDS[:40]))
    cached = 0
    for offsets in ([5, 20, 70], [70, 71, 140], [140, 150], [33, 60]):  # on, and then back
        ids = IDS[: offsets[-1]]
        scores = asyncio.run(engine.score(ids, offsets, 20))
        values, entropies = zip(
            *oracle.scores(model, ids, itertools.pairwise(offsets)), strict=True
        )
        assert scores.logprobs == pytest.approx([math.log(v) for v in values], abs=limit)
        assert scores.entropies == pytest.approx(entropies, abs=limit)
        cached += len(ids) - 1 - scores.prefilled
    assert cached > 0

    trainer = trained(world, model, folder)  # after the engine, which must leave transformers be
    expected = exported(trainer, model, folder / "export")
    dtype = getattr(torch, family.engine_dtype)
    push_weights(engine, ((name, t.to(dtype)) for name, t in trainer.weights(with_tied=True)))
    gap = abs(asyncio.run(engine_logprobs(engine, IDS)) - expected).mean()
    assert gap < limit, gap


def overridden(world, family, folder):
    """YaRN as model cards give it, and an adapter: engine, trainer and export are one model."""
    from motab_train.engines.engine import Engine
    from motab_train.engines.weight_sync import engine_logprobs, push_weights

    model = family_models.save(family, folder / "source")
    overrides = {"rope_scaling": YARN}
    settings = f"student.engine_args.hf_overrides={json.dumps(overrides)}", "train.lora.rank=4"
    trainer = make_trainer(world, model, "float32", *settings)
    config = AutoConfig.from_pretrained(model)
    config.rope_parameters = YARN | {"rope_theta": config.rope_parameters["rope_theta"]}
    plain = target_logprobs(oracle.load(model, config=config))
    assert abs(trainer.logprobs(IDS) - plain).max() < 1e-3
    trainer.step(sample_file(folder, world), PACKS, 3e-3)
    export_student(trainer, support.chat(model), folder / "export")
    expected = target_logprobs(oracle.load(folder / "export"))
    assert abs(trainer.logprobs(IDS) - expected).max() < 1e-3 < abs(plain - expected).mean()
    engine = Engine(support.spec(model, arguments={"hf_overrides": overrides}))
    push_weights(engine, trainer.weights(with_tied=True))
    assert abs(asyncio.run(engine_logprobs(engine, IDS)) - expected).max() < 1e-3


def sharded(world, family, folder):
    """Every weight and then an adapter, with each parameter freed as soon as it has been used."""
    zero.KEPT_WHOLE, zero.LIVE_PARAMETERS = 0, 5000
    model = world.on_main(lambda: family_models.save(family, folder / "source"))
    exported(trained(world, model, folder), model, folder / "export")
    trainer = trained(world, model, folder, "train.lora.rank=4")
    merged = exported(trainer, model, folder / "merged")
    base = oracle.load(model)
    adapted = PeftModel.from_pretrained(base, folder / "merged/adapter")
    assert abs(target_logprobs(adapted) - merged).max() < 1e-3


def main(check, folder, *names):
    attention.QUERY_BLOCK, loss.LOSS_LOGITS = 24, 512 * 60  # so that each takes several
    world, failures = World(), {}
    for name in names:
        gc.freeze()  # releasing ZeRO-3's cache collects garbage, and the libraries are large
        try:
            globals()[check](world, family_models.FAMILIES[name], Path(folder, name))
            failures[name] = None
        except Exception:
            if world.size > 1:  # the other rank would wait
                raise
            failures[name] = traceback.format_exc()
    if world.is_main:
        Path(folder, "failures.json").write_text(json.dumps(failures))
    world.barrier()


if __name__ == "__main__":
    main(*sys.argv[1:])
    sys.stdout.flush()
    os._exit(0)
