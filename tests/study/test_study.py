"""`compare`."""

import json
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest

import kills
import motab_train
import support
import warm
from motab_train.commands import cli
from motab_train.config.study import load_study, study_names
from motab_train.errors import UserError
from motab_train.store.migrations import study_as_begun
from motab_train.study import tuning
from motab_train.study.checks import compared_benchmarks
from report_support import add_scores, make_run

STUDY = """recipe: recipe.yaml
set:
  student: {model: student, temperature: 0.8}
  teacher: {model: teacher, temperature: 0.8}
  eval.temperature: 0
  data.limit: 6
  rounds: 2
  train.global_batch_size: 2
arms:
  base: {}
"""
TUNE = "tune: {grid: {train.learning_rate: [1e-3, 1e-2, 3e-2]}, benchmark: validation.jsonl}"


@pytest.fixture
def study(tmp_path, monkeypatch):
    warm.workspace(tmp_path)
    for name in ("student", "teacher"):
        (tmp_path / name).symlink_to(warm.TINY / name)
    lines = (tmp_path / "questions.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "validation.jsonl").write_text("".join(lines[-4:]))
    (tmp_path / "other").mkdir()
    (tmp_path / "other/test.jsonl").write_text("".join(lines[-4:]))
    (tmp_path / "grade.py").write_text("def right(text, row):\n    return len(text) % 2 == 0\n")
    monkeypatch.chdir(tmp_path)

    def write(more):
        (tmp_path / "s.yaml").write_text(STUDY + more)
        return tmp_path / "runs/s"

    return write


def result(run):
    rounds = sorted(run.glob("round_*/trajectories.jsonl"))
    samples = [(t["token_ids"], t["loss_spans"]) for file in rounds for t in support.lines(file)]
    return samples, {name: w.tolist() for name, w in support.weights(run / "final").items()}


def assert_as_alone(run, ranks=1):
    alone = run.with_name("alone")
    support.run("--recipe", run / "recipe.yaml", f"output_dir={alone}", ranks=ranks)
    assert result(run) == result(alone)


def test_every_arm_gets_the_same_grid_on_seeds_and_questions_of_its_own(study):
    study("  b: {data.prompt: '010 {question}'}\nseeds: [1000, 1002]\n")
    changes = ["tune.grid.train.learning_rate=[1e-5,1e-4]", "tune.benchmark=v.jsonl", "rounds=3"]
    loaded = load_study("s.yaml", changes)
    assert [(t.train.learning_rate, t.seed, t.eval.benchmarks) for t in loaded.trials("b")] == [
        (rate, seed, ["v.jsonl"]) for rate in (1e-5, 1e-4) for seed in (1001, 1003, 1004)
    ]
    assert len(load_study("s.yaml", [*changes, "tune.seeds=5"]).trials("b")) == 10
    run = loaded.run("b", 1000, loaded.points()[1])
    assert (run.rounds, run.data.prompt, run.output_dir) == (
        3,
        "010 {question}",
        "runs/s/b/seed_1000",
    )
    assert (run.wandb.group, run.wandb.tags) == ("s/b", ["s", "b"])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("seed: [0]", "Did you mean 'seeds'"),
        ("seeds: [0, 0]", "repeated"),
        ("seeds: 3", "list of whole numbers"),
        ("  ../x: {}", "rename the arm"),
        ("  b: {seed: 1}", "the study itself chooses"),
        ("tune: {grid: {rounds: [1, 2]}}", "'set' sets rounds"),
        ("tune: {benchmark: v.jsonl}", "needs a `grid`"),
        ("tune: {grid: {motab.alpha: [0, 1]}, seeds: [1, 2]}", "how many seeds"),
        ("tune: {grid: {motab.alpha: [0, 1]}, seeds: 0}", "how many seeds"),
        ("tune: {grid: {motab.alpha: [1e-3, 0.001]}}", "a value twice"),
        ("tune: {grid: {eval.limit: [2, 4]}}", "cannot be tuned"),
        (
            f"tune: {{grid: { {key: list(range(10)) for key in 'abcdefghi'} }}}",
            "1,000,000,000 sett",
        ),
    ],
)
def test_a_mistake_in_the_file(study, more, message):
    study(more)
    with pytest.raises(UserError, match=message):
        load_study("s.yaml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("  b: {motab.gama0: 1}", "In the arm 'b': Unknown key"),
        ("  b: {method: rft, loss.kind: jsd}", "In the arm 'b': loss.kind=jsd needs a teacher"),
        ("  b: {grader: 'none.py:f'}", "In the arm 'b': Cannot load the grader"),
        ("  b: {eval.benchmarks: [validation.jsonl]}", "different benchmarks"),
        ("  b: {eval.benchmarks: [test.jsonl, validation.jsonl]}", "different benchmarks"),
        ("  b: {eval.limit: 2}", "other questions of test than the baseline (2 against 4)"),
        ("  b: {eval.benchmarks: [other/test.jsonl]}", "their texts or answers differ"),
        ("  b: {grader: 'grade.py:right'}", "In the arm 'b': Its answers to test would be judged"),
        ("tune: {grid: {motab.alpha: [0, 1]}, benchmark: test.jsonl}", "also compares"),
    ],
)
def test_a_mistake_in_any_arm_is_found_first(study, capsys, more, message):
    folder = study(more)
    assert cli.main(["compare", "s.yaml", "--dry-run"]) == 2
    assert message in capsys.readouterr().err and not folder.exists()


@pytest.mark.slow
def test_arms_may_ask_the_same_questions_in_their_own_ways(study):
    shutil.copy("test.jsonl", "other/test.jsonl")
    keys = "eval.benchmarks: [other/test.jsonl], eval.limit: 99, data.prompt: 'Q: {question}'"
    study(f"  b: {{{keys}, eval.samples: 2}}")
    assert cli.main(["compare", "s.yaml", "--dry-run"]) == 0


def test_a_benchmark_that_tuning_uses_is_not_compared(study):
    study(TUNE)
    loaded = load_study("s.yaml", ["eval.benchmarks=[test.jsonl,validation.jsonl,math500]"])
    assert compared_benchmarks(loaded) == ["test", "math500"]


def test_each_trial_has_a_folder_of_its_own_with_a_short_name(study):
    endings = ["a b", "a/b", "A B", "\u5b57" * 300, "\u5b57" * 301]
    prompts = json.dumps([f"{{question}} {ending}" for ending in endings])
    study(f"tune: {{grid: {{data.prompt: {prompts}}}, benchmark: validation.jsonl}}")
    folders = [Path(trial.output_dir) for trial in load_study("s.yaml").trials("base")]
    assert len({str(folder).casefold() for folder in folders}) == 15
    assert max(len(part.encode()) for folder in folders for part in folder.parts) < 100


def stored(recipe, folder=None, score=0.5):
    """A finished run, as far as tuning reads it."""
    run = make_run(Path(folder or recipe.output_dir), recipe=recipe.model_dump_json())
    (run / "run.json").write_text('{"date": "2026-01-01", "wandb_id": ""}')
    add_scores(run, "validation", 2, score)


def tuned(study, scores):
    """The choice among the rates, from each one's scores by seed. None is a run that failed."""
    study(TUNE)
    loaded = load_study("s.yaml")
    failed = {}
    for point, own in zip(loaded.points(), scores, strict=True):
        for trial, score in zip(loaded.trials_of("base", point), own, strict=True):
            if score is None:
                failed[trial.output_dir] = "Diverged."
            elif not Path(trial.output_dir).exists():
                stored(trial, score=score)
    return tuning.choose(loaded, "base", failed)


def test_the_mean_of_the_tuning_seeds_decides_and_a_setting_that_failed_is_out(study):
    scores = [[0.86, 0.7, 0.75], [0.85, 0.9, 0.86], [0.99, 0.99, None]]
    choice = tuned(study, scores)
    assert choice.best == {"train.learning_rate": "1e-2"}
    assert [point["by_seed"] for point in choice.grid] == scores
    assert [point["mean"] for point in choice.grid] == pytest.approx([0.77, 0.87, None])
    assert [point["chosen"] for point in choice.grid] == [False, True, False]
    assert choice.notes == [
        "base: the trial of train.learning_rate=3e-2 on seed 1002 failed: Diverged."
    ]


def test_a_tie_is_named_and_goes_to_the_middle_unless_the_arm_has_run(study):
    scores = [[0.1, 0.2, 0.3], [0.3, 0.2, 0.1], [0.2, 0.2, 0.2]]
    choice = tuned(study, scores)
    assert choice.best == {"train.learning_rate": "1e-2"} and "a tie of" in choice.notes[0]
    stored(load_study("s.yaml").run("base", 0, {"train.learning_rate": 3e-2}))
    assert tuned(study, scores).best == {"train.learning_rate": "3e-2"}


def test_a_released_study_keeps_its_one_tuning_seed_and_its_trials(study):
    folder = study("tune: {grid: {data.system: [a b, a/b]}, benchmark: validation.jsonl}")
    new = load_study("s.yaml")
    assert study_as_begun(new) == new
    released = Path("runs/s/base/tuning/data.system=a_b")  # the name of both
    stored(new.trial("base", {"data.system": "a/b"}, 1000), released)
    first, second = (Path(trial.output_dir) for trial in study_as_begun(new).trials("base"))
    assert second == released != first
    more = study_as_begun(load_study("s.yaml", ["tune.seeds=3"])).trials("base")
    assert [Path(trial.output_dir) for trial in more[::3]] == [first, second]

    shutil.rmtree(released)
    (folder / "comparison.json").write_text('[{"arm": "base", "tuned": {"data.system": "a/b"}}]')
    first, _ = study_as_begun(new).trials("base")
    stored(first)
    (folder / "comparison.json").unlink()
    assert study_as_begun(new).tuning_seeds() == [1000]


@pytest.fixture
def compare(warm_process, tmp_path):
    """`compare` on the engines that stay loaded. Returns the arms, and what it said."""

    def run(*overrides):
        said = warm_process.submit(warm.compare, tmp_path, "s.yaml", overrides).result(600)
        return json.loads((tmp_path / "runs/s/comparison.json").read_text()), said

    return run


@pytest.mark.slow
def test_a_study_with_tuning_shows_its_whole_grid(study, compare):
    study("seeds: [0]\ntune: {grid: {train.epochs: [1, 2]}, seeds: 2, benchmark: validation.jsonl}")
    [base], said = compare("rounds=1")
    assert [(point["keys"], point["seeds"]) for point in base["grid"]] == [
        ({"train.epochs": epochs}, [1000, 1001]) for epochs in (1, 2)
    ]
    assert "seeds 1000, 1001" in said and "chosen" in said and base["questions"] == 4


@pytest.mark.slow
def test_an_arm_writes_its_own_samples_if_anothers_targets_are_deleted(study, compare):
    folder = study("seeds: [0]")
    keys = "rounds=1", "loss.kind=forward_kl"
    compare(*keys)
    next(folder.glob("base/seed_0/round_01/targets/*")).unlink()
    study("  b: {train.epochs: 2}\n  c: {train.epochs: 3}\nseeds: [0]")
    arms, said = compare(*keys)
    assert not any("failed" in arm for arm in arms)
    assert re.findall("Round 1's samples are those of (.*)", said) == ["runs/s/b/seed_0."]


@pytest.mark.slow
def test_a_cost_is_not_shown_for_keys_under_which_it_was_not_measured(study, compare):
    study("seeds: [0]")
    [before], _ = compare("rounds=1")
    study("  b: {}\nseeds: [0]")
    (base, b), said = compare("rounds=1", "train.save_steps=7")
    assert (base["seconds"], base["edited"]) == (None, {"0": ["train.save_steps"]})
    assert base["teacher_scored_tokens"] == before["teacher_scored_tokens"] and b["seconds"] > 0
    assert "base ran seed 0 under another train.save_steps" in said
    assert "Up to round 1, this run is the same as" in said

    study("  c: {synthesis.window_growth: 0.9}\nseeds: [0]")
    assert compare("rounds=1")[0][0] == before
    study("  c: {}\nseeds: [0]")
    (_, c), _ = compare("rounds=1")
    assert c["teacher_scored_tokens"] is None and c["trained_tokens"] > 0


def test_a_dry_run_on_cpu_asks_only_for_gpus(study, capsys):
    study("")
    assert cli.main(["compare", "s.yaml", "--dry-run"]) == 0
    assert capsys.readouterr().out.endswith("on GPUs, add --gpus N.\n")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in study_names() if name.startswith("paper")])
def test_the_papers_studies_in_a_dry_run(name, capsys):
    assert cli.main(["compare", name, "--dry-run", "--gpus", "8"]) == 0
    *runs, total = capsys.readouterr().out.splitlines()
    assert len(runs) == 5 * len(load_study(name).arms)
    hours = sum(float(line.split()[1]) for line in runs)
    assert float(total.split("take ")[1].split()[0].replace(",", "")) == pytest.approx(
        hours, rel=0.01
    )


@pytest.mark.slow
def test_runs_share_engines_and_results_and_equal_a_run_alone(study):
    folder = study(
        "  other_teacher: {teacher.model: student, loss.kind: jsd}\n"
        "  wild: {train.learning_rate: 1e9}\n"
        "  lora: {train.lora.rank: 2}\n"
        "seeds: [0, 1]\n"
    )
    output = support.run("compare", "s.yaml", status=1)
    assert output.count("The teacher is ready") == 3 and "2 run(s) failed" in output
    assert output.count("The untrained student's answers") == 7
    assert output.count("Round 1's samples are those of") == 4
    base, other, wild, lora = json.loads((folder / "comparison.json").read_text())
    assert wild["by_seed"] == [None, None] and None not in lora["by_seed"] + other["by_seed"]
    assert wild["verdict"] is None and lora["keys"] == {"train.lora.rank": 2}
    assert base["seconds"] > 0 and (folder / "comparison.html").exists()
    assert result(folder / "base/seed_0") != result(folder / "base/seed_1")
    assert_as_alone(folder / "lora/seed_1")

    study("  lora: {train.lora.rank: 2}\nseeds: [0, 1]\n")
    files = {path: path.stat().st_mtime_ns for path in folder.glob("*/seed_*/[fl]*/*")}
    assert motab_train.compare("s.yaml") == [base, lora]
    assert {path: path.stat().st_mtime_ns for path in files} == files


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("change", ["method=sft", "student.temperature=0"])
def test_seeds_share_a_greedy_round_and_equal_a_run_alone(study, change):
    folder = study("seeds: [0, 1]\n")
    output = support.run("compare", "s.yaml", change, "teacher.temperature=0", "rounds=1")
    assert output.count("Round 1's samples are those of") == 1
    assert_as_alone(folder / "base/seed_1")


@pytest.mark.slow
@pytest.mark.long
def test_two_ranks_with_tuning_a_kill_a_failing_arm_and_another_student(study, tmp_path):
    (tmp_path / "broken.py").write_text("async def write(task):\n    raise ValueError('oops')\n")
    shutil.copytree(warm.TINY / "teacher", tmp_path / "second")
    folder = study(
        "  broken: {method: 'broken.py:write'}\n"
        "  second: {student.model: second, method: sft}\n"
        "seeds: [0]\n"
        "tune: {grid: {train.learning_rate: [1e-2, 1e9]}, seeds: 1, benchmark: validation.jsonl}\n"
    )
    command = [*support.program(2), "compare", "s.yaml", "grader=grade.py:right"]
    for how, reached in (
        (signal.SIGKILL, "tuning/*/*/round_01/done"),
        (signal.SIGTERM, "seed_0/round_01"),
    ):
        job = psutil.Popen(command, env=support.environment(), stdout=subprocess.DEVNULL)
        while not any(folder.glob(f"base/{reached}")):
            assert job.poll() is None
            time.sleep(0.01)
        family = [job, *job.children(recursive=True)]
        job.send_signal(how)
        kills.assert_gone(family, 40)
    output = support.run(*command[-3:], ranks=2, status=1)
    assert "oops" in output and "on 2 rank(s)" in output and "grid's edge" in output
    base, broken, second = json.loads((folder / "comparison.json").read_text())
    assert base["tuned"] == second["tuned"] == {"train.learning_rate": 1e-2}
    assert broken["by_seed"] == [None] and not list(folder.glob("*/tuning/*/*/round_*/eval/test.*"))
    assert_as_alone(folder / "base/seed_0", ranks=2)
