"""Losses, split packs and ZeRO-3 against a plain loop: `python -m split_programs NAMES FOLDER`."""

import gc
import os
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
import torch

import family_models
import oracle
import soft_targets
import support
from motab_train.config.recipe import from_overrides
from motab_train.distributed.world import World
from motab_train.errors import UserError
from motab_train.store.targets import write_targets
from motab_train.training import attention, loss, zero
from motab_train.training import trainer as trainer_module
from motab_train.training.kernels import Kernels
from motab_train.training.model import PackedModel
from motab_train.training.samples import SampleFile

LORA = "train.lora={rank: 3, alpha: 12}"
WINDOW = dict(use_sliding_window=True, sliding_window=6, max_window_layers=1)
SAMPLES = support.random_samples([30, 9, 17, 41, 27, 12])
# Alone in a pack, these leave the first rank of a group, and then the last, no trained token.
SAMPLES[4] = msgspec.structs.replace(SAMPLES[4], loss_spans=[(22, 27)])
SAMPLES[5] = msgspec.structs.replace(SAMPLES[5], loss_spans=[(2, 4)])
STEPS = [[[0, 1], [3], [4]], [[5]], [[2, 3], [0, 4]]]


def like_the_plain_loop(world, model, folder, *overrides, kind="cross_entropy", prepare=None):
    """Every step's loss, gradient norm and update.

    Each step starts from the trainer's weights. Left apart, Gemma 4's gradient norms drift by
    1e-3 in three steps from rounding alone, even between plain loops in float32 and float64.
    """
    gc.freeze()  # releasing ZeRO-3's cache collects garbage, and the libraries are large
    path = Path(folder, f"rank{world.rank}/trajectories.jsonl")
    soft = kind != "cross_entropy"
    targets = [soft_targets.random_targets(sample) if soft else None for sample in SAMPLES]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.Encoder().encode_lines(SAMPLES))
    for sample, own in zip(SAMPLES, targets, strict=True):
        if own:
            write_targets(path, "own", sample, own)
    settings = [f"student.model={model}", "max_length=64", "train.weight_decay=0"]
    settings += [f"loss.kind={kind}", f"loss.beta={soft_targets.BETA}"]
    recipe = from_overrides([*settings, "loss.cross_entropy_weight=0.25", *overrides])
    with closing(trainer_module.Trainer(recipe, "float32", world)) as trainer:
        assert trainer.model.packable
        if prepare:
            prepare(trainer)
        plain = plain_copy(trainer, model)
        trainer.check_kernels(list(range(50, 61)))
        trainer.rehearse([5, 6, 7])
        adam = torch.optim.AdamW(plain.parameters(), 1e-3, (0.9, 0.95), weight_decay=0)
        gaps = Counter()
        for packs in STEPS:
            row = trainer.step(SampleFile(path, 64), packs, 1e-3)
            chosen = [i for pack in packs for i in pack]
            terms = (
                soft_targets.plain_loss(plain, SAMPLES[i], targets[i], kind, 0.25) for i in chosen
            )
            mean = sum(terms) / sum(SAMPLES[i].trained_tokens for i in chosen)
            adam.zero_grad()
            mean.backward()
            norm = torch.nn.utils.clip_grad_norm_(plain.parameters(), 1.0)
            adam.step()
            found = [row["train/loss"], row["train/grad_norm"]]
            assert found == pytest.approx([mean.item(), norm.item()], rel=2e-4), overrides
            for name, parameter in trainer.model.lm.named_parameters():
                ours, theirs = trainer.zero.gather(parameter), plain.get_parameter(name).data
                gaps[name] += (ours - theirs).abs().mean().item()
                assert gaps[name] < 2e-6, (name, overrides)
                theirs.copy_(ours)


def plain_copy(trainer, model):
    from peft import inject_adapter_in_model

    plain = oracle.load(model)
    if trainer.model.adapter:
        inject_adapter_in_model(trainer.model.adapter.config, plain)
        for name, parameter in trainer.model.lm.named_parameters():
            if "lora_" in name:
                plain.get_parameter(name).data.copy_(trainer.zero.gather(parameter))
    return plain


def tiny(world, folder, **config):
    return world.on_main(lambda: support.tiny_qwen(folder / "model", **config))


def unpack(trainer):
    trainer.model.packable = False


def all_at_once(world, folder):
    """Soft targets, a sliding window and packs that are split among all the ranks."""
    model = tiny(world, folder, **WINDOW)
    split = f"train.sequence_parallel={world.size}"
    like_the_plain_loop(world, model, folder, split, kind="jsd")


def losses(world, folder):
    model = tiny(world, folder)
    for kind in soft_targets.KINDS:
        for prepare in (None, unpack):
            like_the_plain_loop(world, model, folder, kind=kind, prepare=prepare)


def splits(world, folder):
    model = tiny(world, folder, **WINDOW)
    split = "train.sequence_parallel=2"
    like_the_plain_loop(world, model, folder, split, "train.micro_batch_size=2")
    if world.size > 2:  # more ranks than key-value heads
        return all_at_once(world, folder)
    like_the_plain_loop(world, model, folder, split, LORA, kind="reverse_kl")
    like_the_plain_loop(world, model, folder, split, "train.gradient_checkpointing=false")
    for name in ("qwen3_moe", "gemma4", "granite"):
        family = family_models.FAMILIES[name]
        model = world.on_main(lambda: family_models.save(family, folder / name))  # noqa: B023
        like_the_plain_loop(world, model, folder, split, kind="forward_kl")

    with pytest.MonkeyPatch.context() as patch:  # a rank that attends to its own stretch only

        def alone(split, attend, module, query, *args, cu_seq_lens_q, **kwargs):
            return attend(module, query, *args, cu_seq_lens_q=torch.tensor([0, query.shape[2]]))

        patch.setattr("motab_train.training.sequence_parallel.Split.attend", alone)
        with pytest.raises(UserError, match="from plain transformers"):
            like_the_plain_loop(world, folder / "model", folder, split)


def thresholds(world, folder):
    """A real student is far above ZeRO-3's thresholds, and our tiny ones are all below."""
    model = tiny(world, folder, num_hidden_layers=3, tie_word_embeddings=True)
    seen = set()

    def watch(trainer):
        first, *_, last = trainer.model.trunk.layers
        coordinator = trainer.zero.shards.parameter_offload.get_param_coordinator()

        def look(*_):
            if last.training and coordinator.is_complete_trace():  # until then it keeps nothing
                if all(p.ds_status.name == "NOT_AVAILABLE" for p in first.mlp.parameters()):
                    seen.add("released")
                if any(p.ds_status.name == "INFLIGHT" for p in last.parameters()):
                    seen.add("prefetched")

        last.self_attn.register_forward_pre_hook(look)
        if len(trainer.zero.shards.fp32_partitioned_groups_flat) > 2:
            seen.add("sub-groups")

    def loss_outside_its_layer(self, batch, loss_function, split=None):
        hidden = self._hidden_states(batch.ids, batch.lengths)[batch.rows]
        [weight] = self.lm.get_output_embeddings().parameters()
        return loss_function(SimpleNamespace(weight=weight, bias=None), hidden, batch)

    zero.KEPT_WHOLE, zero.LIVE_PARAMETERS, zero.PREFETCH = 100, 30_000, 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PackedModel, "forward", loss_outside_its_layer)
        with pytest.raises(ZeroDivisionError):  # the released weight has no rows
            like_the_plain_loop(world, model, folder)
    like_the_plain_loop(world, model, folder, prepare=watch)
    assert seen == {"released", "sub-groups"}, seen
    zero.PREFETCH = 20_000
    like_the_plain_loop(world, model, folder, prepare=watch)
    assert seen == {"released", "prefetched", "sub-groups"}, seen
    like_the_plain_loop(world, model, folder, LORA, kind="jsd")
    import triton.language as tl
    from liger_kernel.ops import rms_norm, swiglu

    rms_norm.rsqrt = lambda x: tl.rsqrt(x)  # Triton's interpreter has no libdevice
    swiglu.float = int  # nor does it make a tensor of a float argument; this one is 1
    trainer_module.choose_kernels = lambda *_: Kernels("sdpa", liger=True)
    like_the_plain_loop(world, model, folder, f"train.sequence_parallel={world.size}")


def compiled_engine(world, folder, fault=""):
    """ZeRO-3 replaces `F.linear` for the whole process, and on a GPU vLLM compiles through it."""
    import asyncio

    from vllm.model_executor.layers import linear, utils

    from motab_train.engines.engine import Engine, LLMEngine
    from motab_train.engines.weight_sync import engine_logprobs

    model = tiny(world, folder)
    ids = list(range(100, 140))
    original = torch.nn.functional.linear
    trainer = trainer_module.Trainer(from_overrides([f"student.model={model}"]), "float32", world)
    expected = trainer.logprobs(ids)
    assert torch.nn.functional.linear is not original
    if fault:
        torch.nn.functional.linear = torch.compiler.disable(torch.nn.functional.linear)
    linear.dispatch_unquantized_gemm = lambda *_: utils.default_unquantized_gemm
    linear.UnquantizedLinearMethod.process_weights_after_loading = lambda *_: None
    start = LLMEngine.from_engine_args

    def start_compiling(arguments):
        torch._dynamo.config.disable = False
        del os.environ["TORCH_COMPILE_DISABLE"]
        return start(arguments)

    LLMEngine.from_engine_args = start_compiling
    engine = Engine(support.spec(model, arguments={"enforce_eager": False}))
    assert abs(asyncio.run(engine_logprobs(engine, ids)) - expected).max() < 1e-3
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"]


if __name__ == "__main__":
    attention.QUERY_BLOCK, loss.LOSS_LOGITS = 7, 332 * 18  # so that each takes several
    main_world = World()
    for check in sys.argv[1].split(","):
        globals()[check](main_world, Path(sys.argv[2], check), *sys.argv[3:])
    main_world.barrier()
    print("passed", flush=True)
    os._exit(0)
