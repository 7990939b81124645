"""`train_on` with a real trainer. `rank_programs.guards` runs these, to share its start-up."""

import gc
import shutil
from collections import Counter
from contextlib import closing

import msgspec
import pytest
from transformers import AutoModelForCausalLM

import soft_targets
import support
from motab_train.config.recipe import from_overrides
from motab_train.errors import Diverged, NothingToTrain, UserError
from motab_train.reporting.metrics import Metrics
from motab_train.store.run_dir import Position, RunDir
from motab_train.store.targets import Targets, write_targets
from motab_train.training.epochs import train_on
from motab_train.training.samples import SampleFile
from motab_train.training.trainer import Trainer


def trainer_for(world, model, *overrides):
    gc.freeze()
    settings = ["max_length=64", "train.epochs=1", "train.warmup_ratio=0"]
    settings += ["train.learning_rate=5e-5", "train.global_batch_size=32"]
    settings = support.not_overridden(settings, overrides)
    recipe = from_overrides([f"student.model={model}", *settings, *overrides])
    return closing(Trainer(recipe, "float32", world))


def write(path, lengths, **changes):
    """Samples of these lengths, by which the tests know them."""
    samples = [msgspec.structs.replace(s, **changes) for s in support.random_samples(lengths)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.Encoder().encode_lines(samples))
    return samples


def ruined_weights_replace_no_checkpoint(world, model, folder):
    """Each rate strikes at a step whose own loss and gradient are still fine."""
    run = RunDir(folder / "ruined")
    path = run.trajectories(1)
    write(path, [40, 41])
    for rate, packs, symptom in ((3, 2, "cross-entropy"), (1e25, 2, ""), (3, 1, "cross-entropy")):
        shutil.rmtree(run.path / "checkpoints", ignore_errors=True)
        settings = f"train.global_batch_size={packs}", "train.save_steps=1"
        with trainer_for(world, model, *settings) as trainer:
            at = train_on(trainer, path, Position(), 2, run, Metrics())
            step = trainer.step
            trainer.step = lambda samples, packs, _, s=step, r=rate: s(samples, packs, r)
            with pytest.raises(Diverged, match=f"step {at.total_steps + 1} .*{symptom}"):
                train_on(trainer, path, at, 2, run, Metrics())
        assert run.position() == at and len(run.checkpoints()) == 1


def replay_and_mix_move_on_whatever_is_repeated(world, model, folder):
    run, seen = RunDir(folder / "replay"), Counter()
    write(run.path / "mix.jsonl", [50, 51, 52, 53, 54])
    metrics = Metrics(run.metrics)
    settings = "rounds=3", "train.replay=1", "train.mix.path=any.jsonl", "train.mix.share=0.7"
    with trainer_for(world, model, *settings) as trainer:
        step = trainer.step

        def watch(samples, packs, rate):
            seen.update(samples.lengths[i] for pack in packs for i in pack)
            return step(samples, packs, rate)

        def train(path, at, batches):
            seen.clear()
            return train_on(trainer, path, at, batches, run, metrics), sorted(seen.elements())

        trainer.step = watch
        write(run.trajectories(1), [10, 11, 12, 13])
        at, lengths = train(run.trajectories(1), Position(), 1)
        assert lengths == [10, 11, 12, 13, 50, 51, 52]
        run.mark_done(at)

        # Three batches, of which the filter empties the last.
        paths = [run.round(2) / f"batch_{n}.jsonl" for n in range(3)]
        write(paths[0], [20, 21])
        write(paths[1], [22, 23])
        write(paths[2], [24], loss_spans=[], filtered="wrong answer")
        first = Position(round=2, total_steps=at.total_steps)
        at, lengths = train(paths[0], first, 3)
        assert lengths == [10, 13, 20, 21, 53]
        for _ in range(2):  # as after a kill
            after, lengths = train(paths[1], at, 3)
            assert lengths == [11, 22, 23, 50, 54]
            shutil.rmtree(run.checkpoint(after.total_steps))
        at, lengths = train(paths[2], after, 3)
        assert (at.batch, at.total_steps, lengths) == (3, after.total_steps, [])

        write(run.trajectories(2), [20, 21, 22, 23])
        write(run.trajectories(3), [30])
        _, lengths = train(run.trajectories(3), Position(round=3, total_steps=at.total_steps), 1)
        assert lengths == [20, 21, 22, 23, 30, 51]
        mixed_rows = [row for row in metrics.rows if row.get("train/mixed_samples")]
        counts = [(row["round"], row["train/mixed_samples"]) for row in mixed_rows]
        assert counts == [(1, 3), (2, 3), (3, 1)]

        for at, batches in ((first, 1), (msgspec.structs.replace(first, batch=2), 3)):
            with pytest.raises(NothingToTrain, match=r"1 \(wrong answer\)"):
                train(paths[2], at, batches)


def the_recipe_chooses_the_loss(world, model, folder):
    """Mixed samples keep cross-entropy. A sample's own top tokens serve only the paper's loss."""
    reference = AutoModelForCausalLM.from_pretrained(model)
    run = RunDir(folder / "losses")
    path = run.trajectories(1)
    [mixed] = write(run.path / "mix.jsonl", [21])
    [sample] = write(path, [30], loss_spans=[(2, 30)])
    stored = soft_targets.random_targets(sample)
    rows = [0, 1, 2] * 10
    carried = Targets(stored.mask | True, stored.ids[rows], stored.logprobs[rows])
    extra = soft_targets.as_extra(carried.ids[2:], carried.logprobs[2:])
    write_targets(path, "own", sample, stored)
    for setting, own_extra, targets, kind in (
        ("method=sft", {}, None, None),
        ("method=opd", {}, stored, "reverse_kl"),
        ("loss.kind=renormalised_reverse_kl", {}, stored, "renormalised_reverse_kl"),
        ("loss.kind=renormalised_reverse_kl", extra, carried, "renormalised_reverse_kl"),
        ("loss.kind=forward_kl", extra, stored, "forward_kl"),
    ):
        write(path, [30], loss_spans=[(2, 30)], extra=own_extra)
        shutil.rmtree(run.path / "checkpoints", ignore_errors=True)
        run.metrics.unlink(missing_ok=True)
        metrics = Metrics(run.metrics)
        with trainer_for(world, model, setting, "train.mix={path: a, share: 1}") as trainer:
            train_on(trainer, path, Position(), 1, run, metrics)
            if setting != "method=sft":
                bare = folder / "bare/trajectories.jsonl"
                write(bare, [30])
                with pytest.raises(UserError, match=r"needs (soft targets|top tokens)"):
                    trainer.step(SampleFile(bare, 64), [[0]], 0)
        expected = soft_targets.plain_loss(reference, sample, targets, kind)
        expected += support.plain_loss(reference, mixed)
        tokens = 28 + mixed.trained_tokens
        assert metrics.rows[0]["train/loss"] == pytest.approx(expected.item() / tokens, rel=1e-5)


def run_all(world, model, folder):
    ruined_weights_replace_no_checkpoint(world, model, folder)
    replay_and_mix_move_on_whatever_is_repeated(world, model, folder)
    the_recipe_chooses_the_loss(world, model, folder)
