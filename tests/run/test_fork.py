"""`fork`."""

import json
import shutil

import pytest
import torch

import motab_train
import oracle
import support
import warm
from motab_train.commands import cli
from motab_train.config.recipe import load_recipe
from motab_train.data import Question

pytestmark = pytest.mark.slow
KEYS = {"rounds": 2, "synthesis.questions_per_round": 3, "train.global_batch_size": 2}


@pytest.fixture(autouse=True)
def beside_the_questions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fork(tmp_path, *overrides, round=1, out="child", source="run"):
    places = [str(tmp_path / source), "--out", str(tmp_path / out)]
    return cli.main(["fork", *places, "--round", str(round), *overrides])


def state(folder):
    """But for the logs, to one of which the tests' teacher goes on writing."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".log")
    return {path: path.read_bytes() for path in files}


def steps(run, round):
    rows = [r for r in support.lines(run / "metrics.jsonl") if r["round"] == round]
    return [
        (r["train/step"], r["train/learning_rate"], r["train/loss"])
        for r in rows
        if "train/step" in r
    ]


def same_weights(a, b):
    theirs = support.weights(b / "final")
    return all(w.equal(theirs[name]) for name, w in support.weights(a / "final").items())


def test_a_fork_with_the_checkpoint_goes_on_as_its_parent_did(tiny, tmp_path):
    run = tmp_path / "run"
    tiny(KEYS | {"train.keep_checkpoints": 2})
    before = state(run)
    assert fork(tmp_path) == fork(tmp_path, "motab.stitch=false", out="other") == 0
    student = "round_01/student/model.safetensors"
    assert (tmp_path / "child" / student).samefile(run / student)
    assert "train.lora" in tiny({"train.lora.rank": 2}, recipe="child/recipe.yaml", status=2)
    tiny(recipe="child/recipe.yaml")
    assert same_weights(tmp_path / "child", run) and state(run) == before

    run.rename(tmp_path / "gone")
    tiny(recipe="other/recipe.yaml")
    second = support.lines(tmp_path / "other/round_02/trajectories.jsonl")
    assert [t["id"] for t in second] == ["3-0", "4-0", "5-0"]
    assert any(t["breach"] for t in second) and not any("However" in t["text"] for t in second)
    [change] = json.loads((tmp_path / "other/run.json").read_text())["changes"]
    assert (change["round"], change["what"]) == (2, ["motab.stitch: true -> false"])
    tiny({"motab.gamma0": 0.1}, recipe="other/recipe.yaml", status=2)


@pytest.mark.parametrize("lora", [(), ("train.lora.rank=2",)])
def test_a_fork_without_it_warms_a_new_optimiser_up(tiny, tmp_path, capsys, lora):
    run, child = tmp_path / "run", tmp_path / "child"
    tiny(KEYS | {"train.warmup_ratio": 0.4, "train.epochs": 3, "train.learning_rate": 1e-3})
    assert fork(tmp_path, *lora) == 0 and "starts afresh" in capsys.readouterr().err
    parents = steps(run, 2)
    shutil.rmtree(run)
    assert "starts afresh" in tiny(recipe="child/recipe.yaml")
    assert "starts afresh" in (child / "report.html").read_text()
    numbers, rates, losses = zip(*steps(child, 2), strict=True)
    assert list(numbers) == [number for number, _, _ in parents]
    # The round is half of the run, and a step's rate is that at its middle.
    ramp = [min(1, (n + 0.5) / len(parents) / 2 / 0.4) for n in range(len(parents))]
    assert rates == pytest.approx([share * s[1] for share, s in zip(ramp, parents, strict=True)])
    assert losses[0] == pytest.approx(parents[0][2], rel=1e-5)  # round 1's student
    assert not (child / "final/adapter").exists()  # none would be right on student.model

    assert fork(tmp_path, "rounds=3", source="child", round=2, out="longer") == 0
    tiny(recipe="longer/recipe.yaml")
    tiny({"rounds": 3}, recipe="child/recipe.yaml")
    assert same_weights(child, tmp_path / "longer")


def test_a_lora_forks_adapter_is_right_on_the_first_student(tiny, tmp_path):
    from peft import PeftModel
    from transformers import AutoModelForCausalLM

    run, child = tmp_path / "run", tmp_path / "child"
    tiny(KEYS | {"train.lora.rank": 2, "train.learning_rate": 0.003})
    assert fork(tmp_path) == 0 and not (child / "checkpoints").exists()
    tiny(recipe="child/recipe.yaml")
    assert steps(child, 2)[0][2] == pytest.approx(steps(run, 2)[0][2], rel=1e-5)

    ids, load = torch.arange(10, 40)[None], AutoModelForCausalLM.from_pretrained
    adapted = PeftModel.from_pretrained(load(warm.TINY / "student"), child / "final/adapter")
    merged = load(child / "final")(ids).logits
    torch.testing.assert_close(adapted(ids).logits, merged, atol=1e-4, rtol=0)
    assert (load(child / "round_01/student")(ids).logits - merged).abs().max() > 0.01

    tiny({"rounds": 3}, recipe="child/recipe.yaml")  # from a checkpoint of its own
    assert fork(tmp_path, "train.lora.rank=4", out="wider") == 0
    tiny(recipe="wider/recipe.yaml")
    assert not (tmp_path / "wider/final/adapter").exists()


def test_what_a_fork_refuses(tiny, tmp_path, capsys):
    tiny()
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to("empty")
    (tmp_path / "dangling").symlink_to("nowhere")
    before = set(tmp_path.iterdir())
    for overrides, options, message in [
        ((), {"round": 2}, "finished 1 round"),
        ((), {"round": 0}, "untrained student"),
        ((), {"out": "run/round_01/x"}, "run"),
        *(((), {"out": out}, "exists already") for out in (".", "empty", "link", "dangling")),
        (("student.model=x",), {}, "parent's student"),
        (("motab.gama0=1",), {}, "gamma0"),
        (("seed=1",), {}, "Add rounds=2"),
        (("rounds=2", "train.replay=1", "loss.kind=jsd"), {}, "has no soft targets"),
        (("rounds=2", "method=rft", "loss.kind=jsd"), {}, "needs a teacher"),
        (("rounds=2", "data.path=./absent.jsonl"), {}, "absent.jsonl"),
        (("rounds=2", "teacher.model=./absent"), {}, "absent"),
        (("rounds=2", "method=absent.py:write"), {}, "absent.py"),
    ]:
        assert fork(tmp_path, *overrides, **options) == 2 and message in capsys.readouterr().err
    assert set(tmp_path.iterdir()) == before and (tmp_path / "link").is_symlink()

    (tmp_path / "mine.py").write_text("open('ran', 'w')")
    assert fork(tmp_path, "rounds=2", "method=mine.py:write", "grader=mine.py:right") == 0
    assert not (tmp_path / "ran").exists()


def test_a_fork_has_its_own_place_on_wandb(tiny, tmp_path):
    tiny({"wandb.name": "sft/seed_0", "wandb.group": "study/sft"})
    assert fork(tmp_path, "rounds=2") == 0
    assert fork(tmp_path, "rounds=2", "wandb.name=b", "wandb.group=study/sft", out="named") == 0
    child, named = (load_recipe(f"{name}/recipe.yaml").wandb for name in ("child", "named"))
    assert (child.name, child.group, named.name, named.group) == (None, None, "b", "study/sft")


def test_a_fork_does_not_keep_hub_questions_that_other_keys_chose(tiny, tmp_path, monkeypatch):
    tiny()
    fresh = [Question("0", "New?", "1")]
    monkeypatch.setattr("motab_train.run.fork._check_can_train", lambda *_: None)
    monkeypatch.setattr("motab_train.run.fork.recipe_questions", lambda _: fresh)
    before = state(tmp_path / "run")
    assert fork(tmp_path, "rounds=2", "data.path=someone/questions") == 0
    assert [q["question"] for q in support.lines(tmp_path / "child/questions.jsonl")] == ["New?"]
    assert state(tmp_path / "run") == before


def test_replay_and_mixed_samples_go_on_in_a_fork(tiny, tmp_path):
    replies = ["7" * n for n in (1, 2, 4, 8)]  # so a sum of lengths tells which were trained
    turns = [
        [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": r}] for r in replies
    ]
    (tmp_path / "chat.jsonl").write_text("".join(json.dumps({"messages": t}) + "\n" for t in turns))
    tiny({"train.mix.path": "chat.jsonl", "train.mix.share": 0.34, "loss.kind": "forward_kl"})
    assert fork(tmp_path, "rounds=2", "train.replay=1") == 0
    tiny(recipe="child/recipe.yaml")
    run, text = motab_train.open_run(tmp_path / "child"), oracle.tokenizer(warm.TINY / "student")
    first, second = (sum(t.trained_tokens for t in run.trajectories(n)) for n in (1, 2))
    mixed = [len(text.encode(reply, add_special_tokens=False)) + 1 for reply in replies]
    trained = [
        sum(r.get("train/tokens", 0) for r in run.metrics if r["round"] == n) for n in (1, 2)
    ]
    stored = support.lines(tmp_path / "run/mix.jsonl")  # in the order that the seed gave
    shuffled = [sum(end - start for start, end in sample["loss_spans"]) for sample in stored]
    assert sorted(shuffled) == mixed
    assert trained == [first + sum(shuffled[:2]), first + second + sum(shuffled[2:])]
    assert run.by_round("train/mixed_samples") == {1: 2, 2: 2}


def test_the_rollouts_of_opd_are_not_replayed_without_their_targets(tiny, tmp_path):
    tiny({"method": "opd"})
    keys = {"rounds": 2, "train.replay": 1, "accept_changes": True}
    assert "teach nothing without" in tiny(keys | {"method": "sft"}, status=2)
    shutil.rmtree(tmp_path / "run/round_01/targets")
    assert "has no soft targets" in tiny(keys | {"method": "opd"}, status=2)
