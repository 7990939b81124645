"""Today's code against what the releases computed. The files in tests/released never change."""

import json
import shutil

import pytest

import motab_train
import support
import warm

pytestmark = pytest.mark.slow

# What b1c458d gave for the tiny recipe under each entry's `keys`.
RECORDED = json.loads((warm.TINY / "recorded.json").read_bytes())
# Runs that got SIGTERM in training, and what their own release gave when it went on from there.
STOPPED = json.loads((warm.TINY / "stopped.json").read_bytes())


def copy_models(folder):
    """A fingerprint holds the models' names, so they must not be absolute."""
    for name in ("student", "teacher"):
        shutil.copytree(warm.TINY / name, folder / name)
    return {"student.model": "student", "teacher.model": "teacher"}


def outcome(folder):
    fields = ("id", "token_ids", "loss_spans", "breach", "backtrack", "finished", "filtered")
    files = sorted(folder.glob("round_*/trajectories.jsonl"))
    steps = [row for row in support.lines(folder / "metrics.jsonl") if "train/loss" in row]
    return {
        "samples": [[t[field] for field in fields] for file in files for t in support.lines(file)],
        "losses": [row["train/loss"] for row in steps],
        "grad_norms": [row["train/grad_norm"] for row in steps],
    }


def assert_same(found, expected):
    assert found["samples"] == expected["samples"]
    for name in ("losses", "grad_norms"):
        assert found[name] == pytest.approx(expected[name], rel=2e-3, abs=1e-5)


@pytest.mark.parametrize("name", RECORDED)
def test_a_recipe_gives_the_same_samples_losses_and_fingerprint(tiny, tmp_path, name):
    expected = RECORDED[name]
    then = {"motab.self_revisions": 0, "motab.drop_wrong": "false"}  # that release's defaults
    if name == "opd":
        then["loss.kind"] = "renormalised_reverse_kl"
    tiny(then | expected["keys"] | copy_models(tmp_path))
    assert_same(outcome(tmp_path / "run"), expected)
    info = json.loads((tmp_path / "run/run.json").read_bytes())
    fingerprint = dict(expected["fingerprint"])
    # The grading's digest moves with the grader's VERSION, so that stored scores are graded again.
    for benchmark, (responses, _) in fingerprint.pop("scores").items():
        assert info["scores"][benchmark][0] == responses
    if name == "opd":  # `cross_entropy` stood for that loss
        fingerprint["inputs"] |= {"loss.kind": '"renormalised_reverse_kl"'}
    if "opd" in name:  # it shares no first round, and now says which of its keys its loss reads
        del fingerprint["first_round"]
    assert {key: info[key] for key in fingerprint} == fingerprint


@pytest.mark.parametrize("name", STOPPED)
def test_a_run_that_stopped_in_training_goes_on_as_under_its_release(tiny, tmp_path, name):
    run = shutil.copytree(warm.TINY / name, tmp_path / "run")
    copy_models(tmp_path)
    assert "Resuming in round" in tiny(recipe="run/recipe.yaml")
    assert_same(outcome(run), STOPPED[name])
    assert (run / "final/model.safetensors").exists()


@pytest.mark.parametrize("name", [*STOPPED, "run_6d2a4b1"])
def test_a_stopped_run_opens_and_reports_unchanged(tmp_path, name):
    run = shutil.copytree(warm.TINY / name, tmp_path / "run")
    before = {file: file.read_bytes() for file in run.rglob("*") if file.is_file()}
    opened = motab_train.open_run(run)
    assert opened.metrics == support.lines(run / "metrics.jsonl")
    stored = [t for file in sorted(run.glob("*/trajectories.jsonl")) for t in support.lines(file)]
    assert [t.token_ids for t in opened.trajectories()] == [t["token_ids"] for t in stored]
    assert opened.responses("test", 0) == support.lines(run / "round_00/eval/test.jsonl")
    support.run("report", run)
    assert "pass@1" in (run / "report.html").read_text()
    assert all(file.read_bytes() == content for file, content in before.items())
