"""`fork`."""

import json
import shutil

import pytest

import motab_train
import oracle
import support
import warm
from motab_train.commands import cli

pytestmark = pytest.mark.slow
KEYS = {"rounds": 2, "synthesis.questions_per_round": 3, "train.global_batch_size": 2}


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
def test_a_fork_without_it_starts_the_optimiser_afresh(tiny, tmp_path, capsys, lora):
    run, child = tmp_path / "run", tmp_path / "child"
    tiny(KEYS)
    assert fork(tmp_path, *lora) == 0 and "starts afresh" in capsys.readouterr().err
    expected = steps(run, 2)
    shutil.rmtree(run)
    tiny(recipe="child/recipe.yaml")
    assert [step[:2] for step in steps(child, 2)] == [step[:2] for step in expected]
    assert steps(child, 2)[0][2] == pytest.approx(expected[0][2], rel=1e-5)  # round 1's student

    assert fork(tmp_path, "rounds=3", source="child", round=2, out="longer") == 0
    tiny(recipe="longer/recipe.yaml")
    tiny({"rounds": 3}, recipe="child/recipe.yaml")
    assert same_weights(child, tmp_path / "longer")


def test_what_a_fork_refuses(tiny, tmp_path, capsys):
    tiny()
    for overrides, options, message in [
        ((), {"round": 2}, "finished 1 round"),
        ((), {"out": "run/round_01/x"}, "run"),
        ((), {"out": "."}, "exists already"),
        (("student.model=x",), {}, "parent's student"),
        (("motab.gama0=1",), {}, "gamma0"),
    ]:
        assert fork(tmp_path, *overrides, **options) == 2 and message in capsys.readouterr().err
    assert fork(tmp_path, "rounds=2", "train.replay=1", "loss.kind=jsd", out="soft") == 0
    assert "has no soft targets" in tiny(recipe="soft/recipe.yaml", status=2)
    assert fork(tmp_path, "seed=1") == 0 and "No round is left" in capsys.readouterr().err


def test_replay_and_mixed_samples_go_on_in_a_fork(tiny, tmp_path):
    replies = ["7" * n for n in range(1, 5)]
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
    assert trained == [first + sum(mixed[:2]), first + second + sum(mixed[2:])]
    assert run.by_round("train/mixed_samples") == {1: 2, 2: 2}


def test_the_rollouts_of_opd_are_not_replayed_without_their_targets(tiny, tmp_path):
    tiny({"method": "opd"})
    keys = {"rounds": 2, "train.replay": 1, "accept_changes": True}
    assert "teach nothing without" in tiny(keys | {"method": "sft"}, status=2)
    shutil.rmtree(tmp_path / "run/round_01/targets")
    assert "has no soft targets" in tiny(keys | {"method": "opd"}, status=2)
