"""`synthesis.reuse`, and the twins of `motab.stitch: both`."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import motab_train
import oracle
import support
import warm
from motab_train.commands.cli import main

pytestmark = pytest.mark.slow
KEYS = {"student.temperature": 1, "teacher.temperature": 0.7, "train.global_batch_size": 2}
KEYS |= {"train.learning_rate": 0.001}


def losses(run):
    return [
        row["train/loss"] for row in support.lines(run / "metrics.jsonl") if "train/loss" in row
    ]


@pytest.mark.parametrize("method", ["motab", "opd"])
def test_the_same_keys_give_the_same_run_without_a_teacher(tiny, tmp_path, method):
    keys = KEYS | {"method": method, "rounds": 2, "opd.rollout_questions": 4}
    tiny(keys | {"output_dir": "first"})
    keys |= {"synthesis.reuse": "first", "teacher.model": "./absent"}
    assert "trajectories from first" in tiny(keys)
    assert losses(tmp_path / "run") == pytest.approx(losses(tmp_path / "first"), rel=1e-5)
    assert not any(
        "synthesis/teacher_scored_tokens" in row
        for row in support.lines(tmp_path / "run/metrics.jsonl")
    )
    assert "no samples for round 3" in tiny(keys | {"rounds": 3}, status=2)

    samples = tmp_path / "first/round_02/trajectories.jsonl"
    fewer = samples.read_bytes().splitlines(keepends=True)[1:]
    samples.unlink()
    samples.write_bytes(b"".join(fewer))
    assert "synthesis.reuse.round_2" in tiny(keys, status=2)
    shutil.rmtree(tmp_path / "first")
    assert "has finished" in tiny(keys)


@pytest.mark.parametrize(
    "keys", [{"motab.stitch": "both"}, {"motab.stitch": "false"}, {"method": "imitkd"}]
)
def test_missing_targets_are_those_that_the_run_would_have_stored(tiny, tmp_path, keys):
    keys = KEYS | keys | {"motab.gamma0": 0.3}
    tiny(keys | {"output_dir": "hard"}, verb="synthesize")
    keys |= {"loss.kind": "forward_kl"}
    tiny(keys | {"output_dir": "soft"})
    tiny(keys | {"synthesis.reuse": "hard"})
    both = (motab_train.open_run(tmp_path / name).soft_targets(1) for name in ("soft", "run"))
    for (_, expected), (_, found) in zip(*both, strict=True):
        assert (found.mask == expected.mask).all() and found.mask.any()
        np.testing.assert_allclose(found.logprobs, expected.logprobs, atol=1e-4)
    assert losses(tmp_path / "run") == pytest.approx(losses(tmp_path / "soft"), rel=1e-3)


def test_samples_that_do_not_fit_are_refused(tiny, tmp_path):
    tiny({"output_dir": "first", "method": "opd"})
    keys = {"synthesis.reuse": "first"}
    assert "soft loss.kind" in tiny(keys, status=2)
    keys |= {"loss.kind": "jsd"}
    assert "is not a run" in tiny(keys | {"synthesis.reuse": "absent"}, status=2)
    held_out = tmp_path / "held.jsonl"
    held_out.write_text((tmp_path / "questions.jsonl").read_text().splitlines()[0])
    assert "a question of held" in tiny(keys | {"eval.benchmarks": "held.jsonl"}, status=2)
    path = tmp_path / "first/round_01/trajectories.jsonl"
    path.write_text("".join(json.dumps(t | {"text": "?"}) + "\n" for t in support.lines(path)))
    assert "tokenizer" in tiny(keys, status=2)


@pytest.mark.parametrize("kind", ["cross_entropy", "forward_kl"])
def test_a_twin_is_the_unstitched_sample_with_only_its_correction_trained(tiny, tmp_path, kind):
    keys = {"student.temperature": 1, "motab.gamma0": 0.3, "motab.self_revisions": 0}
    keys |= {"train.global_batch_size": 32, "loss.kind": kind, "loss.top_k": 5}
    tiny(keys | {"motab.stitch": "both"})
    tiny(keys | {"motab.stitch": "false", "output_dir": "plain"}, verb="synthesize")
    both, plain = (
        support.lines(tmp_path / n / "round_01/trajectories.jsonl") for n in ("run", "plain")
    )
    twins = [(t, other) for t, other in zip(both, plain, strict=True) if t["twin"]]
    assert twins and all(t["twin"] is None for t in both if not t["breach"])
    for t, other in twins:
        ids, [[start, end]] = t["twin"]["token_ids"], t["twin"]["loss_spans"]
        assert ids == other["token_ids"][: len(ids)] and end == len(ids)
        assert start == t["steps"][t["backtrack"] - 1]["start"]

    forms = [form for t in both for form in (t, t["twin"]) if form and form["loss_spans"]]
    trained = sum(end - start for form in forms for start, end in form["loss_spans"])
    run = motab_train.open_run(tmp_path / "run")
    assert run.by_round("train/tokens") == run.by_round("synthesis/trained_tokens") == {1: trained}
    out = tmp_path / "out.parquet"
    assert main(["export", str(run.path), "--format", "tokens", "--out", str(out)]) == 0
    assert pq.read_table(out)["input_ids"].to_pylist() == [form["token_ids"] for form in forms]
    if kind == "cross_entropy":
        student = oracle.model(str(warm.TINY / "student"))
        with torch.no_grad():
            summed = sum(
                float(support.plain_loss(student, SimpleNamespace(**form))) for form in forms
            )
        assert losses(run.path) == pytest.approx([summed / trained], rel=1e-4)
        return

    from motab_train.training.samples import SampleFile

    samples = SampleFile(run.path / "round_01/trajectories.jsonl", 48)
    teacher = oracle.model(str(warm.TINY / "teacher"))
    for index in [n for n, form in enumerate(forms) if "id" not in form]:
        batch = samples.batch([index], kind, torch.device("cpu"))
        with torch.no_grad():  # a twin is the very context in which the teacher wrote
            expected = teacher(batch.ids[None]).logits[0, batch.rows].log_softmax(-1).topk(5).values
        torch.testing.assert_close(batch.top_logprobs, expected, atol=1e-4, rtol=0)
