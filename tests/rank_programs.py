"""Programs that tests run on one rank or several: `python -m rank_programs NAME ARGS`."""

import asyncio
import gc
import json
import os
import resource
import sys
import time
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import msgspec
import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from transformers import AttentionInterface

import family_models
import round_programs
import split_programs
import support
from motab_train.config.recipe import from_overrides
from motab_train.distributed.world import World
from motab_train.errors import Diverged, RunError, UserError
from motab_train.store.run_dir import Position, RunDir
from motab_train.training import attention, checkpoints, loss, zero
from motab_train.training.checkpoints import load_checkpoint, save_checkpoint
from motab_train.training.export import export_student
from motab_train.training.samples import Batch, SampleFile
from motab_train.training.trainer import Trainer

LENGTHS = [30, 9, 17, 41, 22, 38, 12, 27, 35]
# Three packs, one pack, five packs and two: an odd number, and fewer than the ranks.
STEPS = [[[0, 1], [3], [2, 4]], [[5, 6]], [[0], [1], [7], [8], [3]], [[2, 4], [5]]]
RATES = [1e-3, 3e-3, 2e-3, 1e-3]
LORA = ("train.lora.rank=3", "train.lora.alpha=12")


def make_trainer(world, model, dtype="float32", *overrides, offload="none"):
    settings = [f"student.model={model}", *overrides]
    if not any(setting.startswith("max_length") for setting in overrides):
        settings.append("max_length=64")
    return Trainer(from_overrides(settings), dtype, world, offload)


def sample_file(folder, world):
    path = Path(folder) / f"samples{world.rank}.jsonl"
    path.write_bytes(msgspec.json.Encoder().encode_lines(support.random_samples(LENGTHS)))
    return SampleFile(path, 64)


def steps(model, folder, other=None):
    """Trains in each way with a checkpoint midway, and resumes from that and from `other`'s."""
    world = World()
    result = {}
    samples = sample_file(folder, world)
    zero.KEPT_WHOLE = 100  # as in a real model, only the norms

    def train(name, *overrides, resume=None, dtype="float32", offload="none", rehearse=True):
        gc.freeze()  # releasing ZeRO-3's cache collects garbage, and the libraries are large
        torch.manual_seed(len(result) + world.size)  # nothing may depend on this
        trainer = make_trainer(world, model, dtype, *overrides, offload=offload)
        start = {key: trainer.zero.gather(p) for key, p in trainer.model.lm.named_parameters()}
        if rehearse:
            trainer.rehearse([5, 6, 7])
        if resume:
            trainer.park()
            trainer.logprobs([1, 2, 3])  # leaves gathered parameters for the load to replace
            load_checkpoint(trainer, RunDir(Path(resume)).checkpoint(2), Position(total_steps=2))
        rows = []
        for index in range(2 if resume else 0, len(STEPS)):
            if index == 2 and not resume:
                with writing_together(world, Path(folder, f"{name}.met")):
                    save_checkpoint(trainer, RunDir(Path(folder, name)), Position(total_steps=2))
            rows.append(trainer.step(samples, STEPS[index], RATES[index]))
            trainer.park()
        result[name] = {
            "rows": rows,
            "start": start,
            "logprobs": trainer.logprobs([1, 2, 3]).tolist(),
            "weights": dict(trainer.weights(with_tied=False)),
            "shards": sum(p.ds_tensor.numel() for p in trainer.model.parameters()),
            "state_bytes": state_bytes(trainer),
            "frozen_bytes": sum(
                p.ds_tensor.untyped_storage().nbytes() + p.nbytes
                for p in trainer.model.parameters()
                if not p.requires_grad
            ),
        }
        close_and_check(trainer)

    train("fresh")
    train("lora", *LORA)
    if other:
        train("resumed", resume=Path(other, "fresh"))
        train("lora resumed", *LORA, offload="park", resume=Path(folder, "lora"))
        train("optimizer", offload="optimizer")
        train("optimizer resumed", offload="optimizer", resume=Path(folder, "optimizer"))
        train("bfloat16", dtype="bfloat16", rehearse=False)
        train("bfloat16 park", dtype="bfloat16", offload="park")
        train("bfloat16 resumed", dtype="bfloat16", offload="park", resume=Path(folder, "bfloat16"))
        split_programs.all_at_once(world, Path(folder, "split"))
    else:
        train("park", offload="park")
        train("lora optimizer", *LORA, offload="optimizer")
    groups = len(torch.distributed.distributed_c10d._world.pg_map)
    train("fresh again")
    train("lora again", *LORA)
    assert len(torch.distributed.distributed_c10d._world.pg_map) == groups
    if world.is_main:
        torch.save(result, Path(folder) / "result.pt")
    world.barrier()


def close_and_check(trainer):
    """The memory must go although something, such as a traceback, still refers to its owners."""
    model, engine, shards = trainer.model, trainer.zero.engine, trainer.zero.shards
    tensors = [
        *(p.ds_tensor for p in model.parameters()),
        *(t for state in trainer.zero.adam.state.values() for t in state.values()),
        *shards.fp32_partitioned_groups_flat,
        shards.grad_partitions_flat_buffer,
        *(bucket.buffer for bucket in shards.ipg_buckets.values()),
    ]
    storages = [StorageWeakRef(t.untyped_storage()) for t in tensors if t is not None]
    del tensors
    gc.freeze()  # as vLLM does when it starts
    trainer.close()
    trainer.close()
    assert [storage.expired() for storage in storages] == [True] * len(storages)
    assert engine.module is model and not any(p.numel() for p in model.parameters())


def state_bytes(trainer):
    """What master weights, moments and gradients take where the optimiser would use them."""
    shards = trainer.zero.shards
    moments = [t for state in trainer.zero.adam.state.values() for t in state.values() if t.ndim]
    tensors = [*shards.fp32_partitioned_groups_flat, *moments, shards.grad_partitions_flat_buffer]
    return sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)


@contextmanager
def writing_together(world, meeting):
    """No write can end until every rank has begun one."""
    meeting.mkdir(exist_ok=True)
    save_file = checkpoints.save_file

    def meet_and_save(state, path):
        (meeting / str(world.rank)).touch()
        deadline = time.monotonic() + 300
        while len(list(meeting.iterdir())) < world.size:
            assert time.monotonic() < deadline, "the other rank is not writing"
            time.sleep(0.01)
        save_file(state, path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoints, "save_file", meet_and_save)
        yield


def sync(folder):
    """Syncs to an engine that really loses its weights when it sleeps, and then to broken ones."""
    from motab_train.engines.engine import Engine
    from motab_train.engines.weight_sync import MAX_GAP
    from motab_train.run.engines import Engines

    world = World()
    outcomes = {}
    samples = sample_file(folder, world)
    for dtype, tied in (("float32", True), ("float32", False), ("bfloat16", True)):
        model = support.tiny_qwen(Path(folder) / f"{dtype}{tied}", tie_word_embeddings=tied)
        trainer = make_trainer(world, model, dtype)
        engine = Engine(support.spec(model, dtype=dtype))
        assert trainer.model.lm.model.rotary_emb.inv_freq.dtype == torch.float32
        engines = Engines(world)
        engines.student, engines._student_is, engines.probe = engine, model, list(range(100, 160))
        engines.sync(trainer)

        with pytest.MonkeyPatch.context() as patch:  # an update far below the limit on the gap
            patch.setattr(engine, "load_weights", lambda weights: list(weights))
            trainer.step(samples, STEPS[0], 2e-5 if dtype == "bfloat16" else 2e-7)
            with pytest.raises(RunError, match="stale"):
                engines.sync(trainer)
        engines.sync(trainer)

        with pytest.MonkeyPatch.context() as patch:
            calls = forgetful(engine, patch)
            trainer.step(samples, STEPS[1], 1e-2)
            gap = engines.sync(trainer)["sync/gap"]
            outcomes[f"{dtype} tied={tied}"] = {"gap": gap / MAX_GAP[dtype], "calls": list(calls)}
            partial = [(name, t) for name, t in trainer.weights(True) if "1.mlp" not in name]
            patch.setattr(trainer, "weights", lambda with_tied, some=partial: iter(some))
            with pytest.raises(RunError, match="not the same model"):
                engines.sync(trainer)
    (Path(folder) / "result.json").write_text(json.dumps(outcomes))


def forgetful(engine, patch):
    """Makes the CPU worker's sleep as destructive as a GPU's. Returns the calls that it sees."""
    worker = engine.llm.model_executor.driver_worker.worker
    load, reset = worker.reload_weights, engine.llm.reset_prefix_cache
    calls = []
    asleep = set()

    def sleep(level):
        calls.append(f"sleep {level}")
        noise = [(name, torch.randn(shape)) for name, shape in shapes.items()]
        load(weights_iterator=iter(noise))  # the only way to reach the repacked weights
        asleep.update({"weights", "kv_cache"})

    def wake_up(tags=None):
        calls.append(f"wake {tags}")
        asleep.difference_update(tags or set(asleep))

    def reload_weights(weights_iterator):
        calls.append("load")
        assert "weights" not in asleep, "this would write to unmapped memory"
        load(weights_iterator=weights_iterator)

    def reset_prefix_cache():
        calls.append("reset")
        return reset()

    stored = support.weights(engine.spec.model)
    shapes = {name: tensor.shape for name, tensor in stored.items()}
    shapes["lm_head.weight"] = shapes["model.embed_tokens.weight"]
    for replacement in (sleep, wake_up, reload_weights):
        patch.setattr(worker, replacement.__name__, replacement)
    patch.setattr(engine.llm, "reset_prefix_cache", reset_prefix_cache)
    return calls


def guards(folder):
    """The trainer's own checks must be able to fail."""
    world = World()
    trainer = make_trainer(world, support.tiny_qwen(Path(folder) / "model"))
    probe = list(range(50, 90))
    samples = sample_file(folder, world)
    trainer.check_kernels(probe)

    def leaky(*args, cu_seq_lens_q, **kwargs):
        return attention.attend_per_sample(*args, cu_seq_lens_q=cu_seq_lens_q[[0, -1]], **kwargs)

    AttentionInterface.register(attention.IMPLEMENTATIONS["sdpa"], leaky)
    with pytest.raises(RunError, match="neighbour"):
        trainer.check_kernels(probe)
    AttentionInterface.register(attention.IMPLEMENTATIONS["sdpa"], attention.attend_per_sample)

    before = dict(trainer.weights(with_tied=False))
    hook = trainer.model.lm.model.norm.register_full_backward_hook(lambda _, g, __: (g[0] / 0,))
    with pytest.raises(Diverged, match="not finite"):  # the loss is finite; its gradient is not
        trainer.step(samples, STEPS[0], 1e-3)
    hook.remove()
    trainer.cross_entropy = lambda *args: loss.cross_entropy(*args) * torch.nan
    with pytest.raises(Diverged, match=r"loss \(nan\)"):
        trainer.step(samples, STEPS[0], 1e-3)
    assert all(torch.equal(before[name], t) for name, t in trainer.weights(with_tied=False))
    memory_guards(world, Path(folder) / "model", probe)
    reference_guards(world, Path(folder))
    export_guards(world, Path(folder))
    round_programs.run_all(world, Path(folder) / "model", Path(folder))
    print("guarded")


def memory_guards(world, model, probe):
    gc.freeze()
    trainer = make_trainer(world, model, offload="park")
    trainer.rehearse(probe)
    assert state_bytes(trainer) == 16 * sum(t.numel() for t in support.weights(model).values())
    assert not any(t.any() for state in trainer.zero.adam.state.values() for t in state.values())
    trainer.park()
    trainer.zero.parked._kept[0][1][0] += 1
    with pytest.raises(RunError, match="changed while it was in host memory"):
        trainer.rehearse(probe)

    def lose_gradient(adam, *_):
        for group in adam.param_groups:
            for flat in group["params"]:
                flat.grad[::2] = 0

    trainer = make_trainer(world, model, offload="optimizer")
    trainer.zero.adam.register_step_pre_hook(lose_gradient)
    with pytest.raises(RunError, match="reached the optimiser in host memory"):
        trainer.rehearse(probe)


def export_guards(world, folder):
    """In bfloat16 an engine gets less of a small update than the adapter holds."""
    model, probe = folder / "model", list(range(50, 90))
    trainer = make_trainer(world, model, "bfloat16", *LORA)
    trainer.step(sample_file(folder, world), STEPS[0], 1e-4)
    export_student(trainer, support.chat(model), folder / "merged")
    merged = make_trainer(world, folder / "merged", "bfloat16").logprobs(probe)
    assert (trainer.logprobs(probe) == merged).all()
    unmerged = trainer.evaluate(Batch.of_sequences([probe], world.device), loss.target_logprobs)
    assert (unmerged != merged).mean() > 0.5

    gather = trainer.zero.gather
    norm = trainer.model.lm.model.norm.weight
    trainer.zero.gather = lambda p: torch.empty(0) if p is norm else gather(p)
    with pytest.raises(RunError, match=r"model\.norm\.weight was not gathered whole"):
        export_student(trainer, support.chat(model), folder / "empty")
    assert not list(folder.glob("*empty*"))


def reference_guards(world, folder):
    """A family that the trainer would get wrong is refused."""
    window = dict(use_sliding_window=True, sliding_window=200, max_window_layers=0)
    windowed = support.tiny_qwen(folder / "windowed", **window)
    attend = attention._attend
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attention, "_attend", lambda q, k, v, _, scale: attend(q, k, v, None, scale))
        with pytest.raises(UserError, match=r"328 tokens.*from plain transformers"):
            make_trainer(world, windowed, "float32", "max_length=400")

    scaled = family_models.save(family_models.FAMILIES["granite"], folder / "scaled")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("motab_train.training.model.find_logit_transform", lambda lm: None)
        with pytest.raises(UserError, match="from plain transformers"):
            make_trainer(world, scaled, "bfloat16")


def memory_on_gpu(folder):
    world = World()
    found = {}
    model = support.tiny_qwen(Path(folder) / "model", hidden_size=512, intermediate_size=4096)
    parameters = sum(tensor.numel() for tensor in support.weights(model).values())
    for offload in ("none", "park", "optimizer"):
        trainer = make_trainer(world, model, "bfloat16", offload=offload)
        trainer.rehearse([5, 6, 7])
        for packs, rate in zip(STEPS, RATES, strict=True):
            row = trainer.step(sample_file(folder, world), packs, rate)
            before = torch.cuda.memory_allocated()
            trainer.park()
            freed = before - torch.cuda.memory_allocated()
            assert (freed >= 16 * parameters) == (offload == "park")
        found[offload] = row["train/loss"]
    assert list(found.values()) == pytest.approx([found["none"]] * 3, rel=0.02)
    print("alike")


def peak_memory(folder, layers, length):
    """A full pack through Qwen3-4B's layers and vocabulary. A CPU has only the plan's figure."""
    from motab_train.planning import Machine, make_plan

    world = World()
    shape = dict(hidden_size=2560, intermediate_size=9728, vocab_size=151_936, head_dim=128)
    shape |= dict(num_attention_heads=32, num_key_value_heads=8, tie_word_embeddings=True)
    shape = shape if world.cuda else {}
    shape |= dict(num_hidden_layers=int(layers), max_position_embeddings=2 * int(length))
    model = support.tiny_qwen(Path(folder) / "model", initializer_range=0.02, **shape)
    keys = f"max_length={length}", "train.offload=none", "method=rft"
    trainer = make_trainer(world, model, "bfloat16", *keys)
    plan = make_plan(trainer.recipe, Machine(1, 1, 80 * 2**30, cuda=True), teacher=False)
    phases = (plan.memory[phase] for phase in ("training", "optimiser step"))
    planned = max(sum(items.values()) - items["processes"] for items in phases)
    trainer.rehearse([5, 6, 7])
    print(f"planned {planned / 2**30:.2f} GiB")
    if world.cuda:
        print(f"of the plan: {torch.cuda.max_memory_allocated() / planned:.3f}")


def straggler(folder):
    """Rank 1 waits for rank 0 far longer than the training group's timeout allows."""
    from motab_train.synthesis.dispatch import run_jobs

    world = World()
    torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=0.5))

    async def job(index):
        await asyncio.sleep(3 if world.rank == 0 else 0.1)
        return json.dumps({"id": str(index), "rank": world.rank}).encode()

    ids = list(map(str, range(8)))
    run_jobs(world, asyncio.Runner(), Path(folder, "out.jsonl"), ids, job, 1, "")


def small_disk(limit, *argv):
    """The command line, with the kernel refusing to write any file past `limit` bytes."""
    from motab_train.commands.cli import run

    resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), int(limit)))
    sys.argv[1:] = argv
    run()


def liger():
    batch = Batch.of_samples(support.random_samples([9, 6], vocabulary=50), torch.device("cpu"))
    results = []
    for function in (loss.cross_entropy, loss.liger_cross_entropy):
        torch.manual_seed(0)
        head = torch.nn.Linear(16, 50, bias=False)
        hidden = torch.randn(len(batch.rows), 16, requires_grad=True)
        value = function(head, hidden, batch)
        (value * 0.37).backward()
        results.append((value, hidden.grad, head.weight.grad))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-4)
    print("equal")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
    sys.stdout.flush()
    os._exit(0)
