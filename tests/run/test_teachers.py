"""Several teachers."""

import json
from types import SimpleNamespace

import pytest

import kills
import oracle
import support
import warm
from motab_train.store.targets import StoredTargets

pytestmark = pytest.mark.slow
ODD = {"teachers.odd.where.kind": "[1, 3]", "teachers.odd.temperature": 0}


def with_kinds(folder):
    rows = support.lines(folder / "questions.jsonl")
    text = "".join(json.dumps(row | {"kind": n % 4}) + "\n" for n, row in enumerate(rows))
    (folder / "questions.jsonl").write_text(text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"teachers.odd.where.kind": 7}, "matches no question"),
        ({"teachers.odd.where.kind": "[1, 33]"}, "lists '33', which no question has"),
        ({"teachers.odd.where.knd": 1}, "teachers.odd.where"),
        (ODD | {"teachers.more.model": "self", "teachers.more.where.kind": 3}, "teachers.more"),
    ],
)
def test_an_entry_that_teaches_nothing(tiny, tmp_path, keys, message):
    with_kinds(tmp_path)
    said = tiny({"teachers.odd.model": "self"} | keys, status=2)
    assert message in said and "Loading" not in said


def test_each_question_has_its_teachers_scores_targets_and_boundary(tiny, tmp_path):
    with_kinds(tmp_path)
    keys = {
        "teachers.odd.model": warm.TINY / "student",
        "loss.kind": "forward_kl",
        "data.limit": 12,
    }
    tiny(ODD | keys | {"motab.target_backtrack_rate": 0.5, "motab.stitch": "false"})
    path = tmp_path / "run/round_01/trajectories.jsonl"
    samples = support.lines(path)
    assert [(t["id"], t["teacher"]) for t in samples] == [
        (f"{n}-0", "odd" if n % 2 else None) for n in range(12)
    ]
    [row] = [r for r in support.lines(tmp_path / "run/metrics.jsonl") if "synthesis/seconds" in r]
    gammas = {t: row[f"synthesis/teachers/{t or 'default'}/gamma0"] for t in (None, "odd")}
    assert gammas[None] != gammas["odd"] and row["synthesis/teachers/odd/trajectories"] == 6
    for t in samples:
        model = warm.TINY / ("student" if t["teacher"] else "teacher")
        if any(step["start"] for step in t["steps"]):
            oracle.assert_scores_match(model, t)
        targets = StoredTargets(path).read(SimpleNamespace(**t))
        expected = oracle.logprobs(model, t["token_ids"])[:-1][targets.mask[1:]].topk(20).values
        assert targets.logprobs == pytest.approx(expected.numpy(), abs=5e-3)


@pytest.mark.long
def test_another_vocabulary_on_two_ranks_with_a_kill_in_its_part(
    tmp_path, toy_student, toy_teacher
):
    rows = [
        {"question": q.question, "kind": n % 2} for n, q in enumerate(support.toy_questions(12))
    ]
    (tmp_path / "q.json").write_text(json.dumps(rows))
    gpt, folder = "distilbert/distilgpt2", tmp_path / "run"
    changes = (
        f"data.path={tmp_path / 'q.json'}",
        "rounds=1",
        "eval.benchmarks=[]",
        "max_length=110",
    )
    changes += (f"teachers.gpt.model={gpt}", "teachers.gpt.where.kind=1", "motab.self_revisions=0")
    changes += ("teachers.gpt.temperature=0", "synthesis.max_in_flight=1", "motab.alpha=2")
    job = kills.Job(folder, 2, *changes)
    job.wait_for(kills._exists("round_01/trajectories-gpt.rank*.jsonl"))
    family = job.members()
    family["rank"][0].kill()
    job.wait_until_gone(family["everything"])
    marked = kills.mark_finished(folder)
    support.run(*support.small(folder, *changes), ranks=2)

    samples, text = support.lines(folder / "round_01/trajectories.jsonl"), oracle.tokenizer(gpt)
    assert {(1, t["id"]) for t in samples if t["extra"]} == marked
    assert 0 < sum(bool(t["extra"]) for t in samples[1::2]) < 6  # the kill fell in gpt's part
    for t in samples[::2]:
        oracle.assert_scores_match(toy_teacher, t)
    for t in samples[1::2]:
        ids, spans = text.encode(t["teacher_prompt"]), []
        for step in t["steps"]:
            spans.append((len(ids), len(ids := ids + text.encode(step["text"]))))
        found = [(step["value"], step["entropy"]) for step in t["steps"]]
        for ours, theirs in zip(found, oracle.scores(gpt, ids, spans), strict=True):
            assert ours == pytest.approx(theirs, rel=5e-3)
        if t["breach"]:
            written, _ = oracle.continuation(gpt, ids[: spans[t["backtrack"] - 1][0]], 110)
            assert t["correction"] and text.decode(written).startswith(t["correction"])
    assert any(t["breach"] for t in samples[1::2])


@pytest.mark.long
def test_calibrate_and_a_method_of_several_batches(tiny, tmp_path):
    with_kinds(tmp_path)
    keys = ODD | {"teachers.odd.model": warm.TINY / "student"}
    assert "With teachers.odd:" in tiny(keys | {"output_dir": "survey"}, verb="calibrate")
    cells = json.loads((tmp_path / "survey/calibration.json").read_text())
    own, other = ([c["backtrack_rate"] for c in cells if c["teacher"] == t] for t in ("odd", None))
    assert len(own) == len(other) == 36 and sum(own) < sum(other)  # it likes its own text better

    tiny(keys | {"method": "opd", "opd.rollout_questions": 3})
    samples = support.lines(tmp_path / "run/round_01/trajectories.jsonl")
    taught = sorted((t["id"], t["teacher"]) for t in samples)
    assert taught == [(f"{n}-0", "odd" if n % 2 else None) for n in range(6)]
    assert [t["teacher"] for t in samples] == [None] * 3 + ["odd"] * 3  # so each loads once
    assert "teachers/odd" in (tmp_path / "run/metrics.jsonl").read_text()
