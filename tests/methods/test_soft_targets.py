"""Each trained token's target, against plain transformers in the context that the design gives."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
import support
import warm
from motab_train.store.targets import StoredTargets
from motab_train.store.trajectory import parse_trajectory, read_trajectories
from motab_train.synthesis.soft_targets import END, Placement, Rows

pytestmark = pytest.mark.slow
K = 5


def written(*overrides, count=12):
    recipe = support.toy_recipe("loss.kind=forward_kl", f"loss.top_k={K}", *overrides)
    kept = {}

    def keep(trajectory, targets):
        kept[trajectory.id] = targets

    with support.writer(recipe) as plain:
        teacher = replace(plain.teacher, target_k=K)
        soft = replace(plain, teacher=teacher, keep_targets=keep)
        jobs = support.jobs(recipe, support.toy_questions(count))
        hard, with_targets = (
            [parse_trajectory(line, "test") for line in support.together(map(write, jobs))]
            for write in (plain, soft)
        )
    assert [(t.token_ids, t.loss_spans) for t in hard] == [
        (t.token_ids, t.loss_spans) for t in with_targets
    ]
    return recipe, hard, with_targets, kept


def assert_targets(recipe, t, targets, stitched):
    """After a stitched revision, the teacher's context is the prompt and steps 1 to l* - 1."""
    revision = oracle.tokenizer(recipe.student.model).encode(
        "However,\n\n", add_special_tokens=False
    )
    rows = oracle.logprobs(recipe.teacher.model, t.token_ids)
    expected = {n: rows[n - 1] for a, b in t.loss_spans for n in range(a, b)}
    if stitched and t.breach:
        end, good = t.steps[-1].end, t.token_ids[: t.steps[t.backtrack - 1].start]
        start = end + len(revision)
        assert t.token_ids[end:start] == revision
        rows = oracle.logprobs(recipe.teacher.model, good + t.token_ids[start:])
        expected = {n: row for n, row in expected.items() if n < end}
        expected |= {n: rows[len(good) + n - start - 1] for n in range(start, len(t.token_ids))}
    assert np.flatnonzero(targets.mask).tolist() == sorted(expected)
    for n, ids, logprobs in zip(sorted(expected), targets.ids, targets.logprobs, strict=True):
        assert logprobs == pytest.approx(expected[n].topk(K).values.numpy(), abs=5e-3)
        assert logprobs == pytest.approx(expected[n][ids.tolist()].numpy(), abs=5e-3)


@pytest.mark.parametrize(
    "change", ["motab.stitch=true", "motab.stitch=false", "motab.train_on=all"]
)
def test_motab_reads_nothing_twice(toy_student, toy_teacher, change):
    recipe, hard, soft, kept = written(change, "motab.self_revisions=0", count=24)
    assert {bool(t.breach) for t in soft} == {True, False}
    for plain, t in zip(hard, soft, strict=True):
        assert_targets(recipe, t, kept[t.id], recipe.motab.stitch)
        assert t.tokens["teacher_scored"] - plain.tokens["teacher_scored"] in (0, 1)  # the end


@pytest.mark.parametrize("method", ["sft", "imitkd", "skd", "opd", "dasd"])
def test_every_other_method(toy_student, toy_teacher, method):
    recipe, _, soft, kept = written(f"method={method}", "dasd.candidates=2", count=3)
    for t in soft:
        assert_targets(recipe, t, kept[t.id], stitched=False)
        assert (method == "sft") == ("teacher_scored" not in t.tokens)


def test_opds_own_loss_reads_the_soft_targets(tiny, tmp_path):
    tiny({"method": "opd"})
    path = tmp_path / "run/round_01/trajectories.jsonl"
    for t in read_trajectories(path):
        targets = StoredTargets(path).read(t)
        rows = oracle.logprobs(str(warm.TINY / "teacher"), t.token_ids)[t.prompt_length - 1 : -1]
        assert not t.extra and (targets.ids[:, 0] == rows.argmax(-1).numpy()).all()
        assert targets.logprobs == pytest.approx(rows.topk(20).values.numpy(), abs=2e-3)


def test_a_cut_sample_has_targets_as_far_as_it_goes(toy_student, toy_teacher):
    recipe, _, soft, kept = written("max_length=60", "motab.stitch=false")
    assert not any(t.finished for t in soft)
    for t in soft:
        assert_targets(recipe, t, kept[t.id], stitched=False)


def test_a_capped_rollout(toy_student, toy_teacher):
    _, _, soft, kept = written("method=opd", "opd.max_rollout_tokens=9", count=2)
    assert [(t.trained_tokens, t.finished, kept[t.id].mask.sum()) for t in soft] == [
        (9, False, 9)
    ] * 2


def test_the_teachers_end_of_turn_becomes_the_students(toy_student, toy_teacher, monkeypatch):
    theirs = support.chat(toy_teacher).end_of_turn
    monkeypatch.setattr(support.chat(toy_student), "end_of_turn", 7)
    monkeypatch.setattr(support.chat(toy_student), "stop_ids", (7,))
    _, _, [t], kept = written("method=sft", count=1)
    assert t.token_ids[-1] == kept[t.id].ids[-1, 0] == 7 != theirs


def test_rows_follow_their_tokens_where_markup_was_changed():
    top = np.zeros((6, 1), [("id", "<i4"), ("logprob", "<f4")])
    top["id"][:, 0] = range(100, 106)
    response = [7, 1, 2, 50, 51, 3, 4, END]  # the teacher's marker, 99, became 50 and 51
    placement = Placement(response, np.ones(8, bool), 1)
    placement.place(1, response[1:], Rows([1, 2, 99, 3, 4, END], top))
    assert placement.missing().tolist() == [0, 3, 4]
    assert placement.targets(0).ids[:, 0].tolist() == [100, 101, 103, 104, 105]
