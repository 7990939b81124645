"""Stages, patience, and runs that are extended."""

import json
import math
import shutil

import pytest
import torch

import kills
import motab_train
import support
import warm
from motab_train.commands.cli import main

pytestmark = pytest.mark.slow
KEYS = {"train.global_batch_size": 2, "train.learning_rate": 0.001, "train.warmup_ratio": 0}
SFT_THEN_OPD = "[{rounds: 1, method: sft}, {rounds: 2, method: opd, train.learning_rate: 5e-4}]"


def same(one, other):
    ours, theirs = support.weights(one), support.weights(other)
    return all(torch.allclose(ours[name], theirs[name], atol=1e-6) for name in theirs)


def steps(run, *rounds):
    rows = support.lines(run / "metrics.jsonl")
    return [row for row in rows if "train/loss" in row and row["round"] in rounds]


def test_a_stage_is_a_new_run_from_the_last_student(tiny, tmp_path):
    run = tmp_path / "run"
    tiny(KEYS | {"stages": SFT_THEN_OPD, "train.min_learning_rate": 0})
    methods = [t.method for t in motab_train.open_run(run).trajectories()]
    assert methods == ["sft"] * 6 + ["opd"] * 12

    tiny(KEYS | {"method": "sft", "train.min_learning_rate": 0, "output_dir": "alone"})
    assert same(run / "round_01/student", tmp_path / "alone/final")
    for round in (2, 3):
        own = steps(run, round)
        done = [(round - 2 + (n + 0.5) / len(own)) / 2 for n in range(len(own))]
        cosine = [5e-4 * (1 + math.cos(math.pi * share)) / 2 for share in done]
        assert [row["train/learning_rate"] for row in own] == pytest.approx(cosine)
    numbers = [row["train/step"] for row in steps(run, 1, 2, 3)]
    assert numbers == list(range(1, len(numbers) + 1))
    card = (run / "final/README.md").read_text()
    assert "Stage 1, rounds 1 to 1: method `sft`" in card and "rounds 2 to 3: method `opd`" in card
    assert '{"round":2,"method":"opd"}' in (run / "report.html").read_text()


def test_a_stages_first_step_is_that_of_a_new_adam(tiny, tmp_path):
    """It moves each weight by the rate, whatever its gradient."""
    keys = {"method": "sft", "train.weight_decay": 0, "train.global_batch_size": 32}
    tiny(KEYS | keys | {"stages": "[{rounds: 1}, {rounds: 1, data.limit: 3}]"})
    [step] = steps(tmp_path / "run", 2)
    before, after = (support.weights(tmp_path / f"run/round_0{n}/student") for n in (1, 2))
    name = next(name for name in before if "down_proj" in name)
    moved = (after[name] - before[name]).abs().median()
    assert moved == pytest.approx(step["train/learning_rate"], rel=0.01)


@pytest.mark.parametrize("lora", [{}, {"train.lora.rank": 2}])
def test_raising_rounds_adds_a_stage(tiny, tmp_path, lora):
    keys = KEYS | lora
    tiny(keys | {"stages": "[{rounds: 1}, {rounds: 2}]", "output_dir": "staged"})
    tiny(keys)
    shutil.copytree(tmp_path / "run", tmp_path / "added")
    shutil.rmtree(tmp_path / "run/round_01/student")  # final/ has it too
    tiny(keys | {"rounds": 3})
    tiny(keys | {"stages": "[{rounds: 1}, {rounds: 2}]", "output_dir": "added"})
    assert same(tmp_path / "run/final", tmp_path / "staged/final")
    assert same(tmp_path / "added/final", tmp_path / "staged/final")
    assert "has finished" in tiny(keys | {"rounds": 3})
    assert not json.loads((tmp_path / "run/run.json").read_text())["changes"]
    if lora:
        from peft import PeftModel
        from transformers import AutoModelForCausalLM

        ids, load = torch.arange(10, 40)[None], AutoModelForCausalLM.from_pretrained
        adapted = PeftModel.from_pretrained(
            load(warm.TINY / "student"), tmp_path / "run/final/adapter"
        )
        merged = load(tmp_path / "run/final")(ids).logits
        torch.testing.assert_close(adapted(ids).logits, merged, atol=1e-4, rtol=0)


def test_only_a_stage_that_has_trained_is_fixed(tiny, tmp_path):
    def stages(first=1e-3, second=1e-3, rounds=1):
        own = [{"rounds": rounds, "train.learning_rate": first}]
        return KEYS | {"stages": json.dumps([*own, {"rounds": 1, "train.learning_rate": second}])}

    assert "lower rate" in tiny(stages(second=1e6), status=1)
    assert "stage 1, seed" in tiny(stages() | {"seed": 1}, status=2)
    tiny(stages())
    assert not json.loads((tmp_path / "run/run.json").read_text())["changes"]
    assert "stage 1, train.learning_rate" in tiny(stages(first=2e-3), status=2)
    assert "stage 2, train.learning_rate" in tiny(stages(second=2e-3), status=2)
    assert "rounds: 1 -> 2" in tiny(stages(rounds=2), status=2)
    assert "rounds: 2 -> 1" in tiny(KEYS, status=2)


def test_a_fork_at_a_stages_end_goes_on_as_its_parent(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tiny(KEYS | {"stages": SFT_THEN_OPD})
    assert main(["fork", "run", "--round", "1", "--out", "child"]) == 0
    assert "afresh" not in capsys.readouterr().err
    tiny(recipe="child/recipe.yaml")
    assert same(tmp_path / "child/final", tmp_path / "run/final")


def test_what_stages_cannot_do_is_refused_before_a_model_loads(tiny):
    for keys, message in [
        ({"stages": SFT_THEN_OPD, "train.replay": 1}, "Set train.replay=0 in that stage"),
        ({"stages": "[{rounds: 1}, {rounds: 1, teacher.model: ./absent}]"}, "absent"),
        ({"stages": "[{rounds: 1}, {rounds: 1, data.path: absent.jsonl}]"}, "absent.jsonl"),
        ({"method": "dasd"}, "Set `rounds`"),
    ]:
        said = tiny(keys, status=2)
        assert message in said and "Loading the models" not in said


def test_dasd_counts_its_rounds_from_its_own_stage(tiny, tmp_path):
    tiny({"stages": "[{rounds: 1, method: sft}, {rounds: 3, method: dasd, dasd.candidates: 1}]"})
    run = motab_train.open_run(tmp_path / "run")
    chosen = [all("divergence" in t.extra for t in run.trajectories(n)) for n in (2, 3, 4)]
    assert chosen == [True, True, False]


def test_patience_keeps_the_best_round(tiny, tmp_path):
    # Each evaluation has a score that the grader reads from a list.
    count = len(support.lines(tmp_path / "test.jsonl"))
    held_out = {row["question"] for row in support.lines(tmp_path / "test.jsonl")}
    (tmp_path / "marks.py").write_text(
        f"import itertools\nRIGHT, calls = [{count}, 1, 2, 2, 1], itertools.count()\n"
        f"def grade(response, row):\n    if row['question'] not in {held_out!r}:\n"
        f"        return False\n    round, n = divmod(next(calls), {count})\n"
        "    return n < RIGHT[round]\n"
    )
    keys = KEYS | {"rounds": 9, "grader": "marks.py:grade", "eval.validation": "test.jsonl"}
    run = tmp_path / "run"
    assert "no new best" in tiny(keys | {"eval.patience": 2})
    assert (run / "round_04/done").exists() and not (run / "round_05").exists()
    assert same(run / "final", run / "round_02/student")
    assert not same(run / "final", run / "round_04/student")
    assert "after round 2" in (run / "final/README.md").read_text()
    assert "ended early" in tiny(keys | {"eval.patience": 2})

    from motab_train.study.results import FinishedRun

    scored = FinishedRun(run)
    assert (scored.rounds, scored.metric("eval/test/pass@1", None)) == (4, 2 / count)


def test_arms_that_begin_alike_share_their_first_stage(tiny, warm_process, tmp_path):
    common = {name: str(value) for name, value in warm.workspace(tmp_path).items()} | KEYS
    cold = {"rounds": 1, "method": "sft"}
    arms = {"cold": {"method": "sft"}, "on": {"stages": [cold, {"rounds": 1, "method": "opd"}]}}
    study = {"recipe": "recipe.yaml", "set": common, "arms": arms, "seeds": [0, 1]}
    (tmp_path / "s.yaml").write_text(json.dumps(study | {"output_dir": "study"}))
    warm_process.submit(warm.compare, tmp_path, "s.yaml", []).result(600)
    student = "round_01/student/model.safetensors"
    for seed in ("seed_0", "seed_1"):
        assert (tmp_path / "study/on" / seed / student).samefile(
            tmp_path / "study/cold" / seed / student
        )
    tiny(KEYS | {"stages": json.dumps(arms["on"]["stages"]), "seed": 1})
    assert same(tmp_path / "run/final", tmp_path / "study/on/seed_1/final")
    rows = (steps(folder, 1, 2) for folder in (tmp_path / "run", tmp_path / "study/on/seed_1"))
    alone, shared = ([(row["train/step"], row["train/tokens"]) for row in own] for own in rows)
    assert alone == shared
    assert main(["report", str(tmp_path / "study")]) == 0
    assert "on/seed_1" in (tmp_path / "study/report.html").read_text()


@pytest.mark.long
def test_all_of_it_on_two_ranks_with_kills(tmp_path, toy_student, toy_teacher):
    """Attempts with feedback, twins, soft targets and LoRA; then a stage of reused samples."""
    first = "{rounds: 1, synthesis.pass_rate: [0, 0], motab.stitch: both, loss.kind: jsd}"
    keys = ["train.lora.rank=4", "grader=motab_train.toy.task:with_feedback"]
    keys += [f"stages=[{first}, {{rounds: 1, synthesis.reuse: {tmp_path}/other, loss.kind: jsd}}]"]
    keys += ['teacher.prompt="{question}\\nHint: {feedback}"', "teacher.model=self"]
    support.run(*support.small(tmp_path / "other", *keys[:2], *keys[3:]), ranks=2)
    support.run(*support.small(tmp_path / "whole", *keys), ranks=2)
    folder = tmp_path / "run"
    for pattern in (
        "round_01/attempts.rank*",
        "round_01/targets/*",
        "round_01/done",
        "round_02/targets/*",
    ):
        job = kills.Job(folder, 2, *keys)
        job.wait_for(kills._exists(pattern))
        family = job.members()
        family["rank"][0].kill()
        job.wait_until_gone(family["everything"])
    shutil.rmtree(tmp_path / "other")
    support.run(*support.small(folder, *keys), ranks=2)
    assert same(folder / "final", tmp_path / "whole/final")
    ours, theirs = (
        [row["train/loss"] for row in steps(tmp_path / n, 1, 2)] for n in ("run", "whole")
    )
    assert ours == pytest.approx(theirs, rel=1e-4)
