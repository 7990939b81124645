"""`compare`."""

import json
import shutil
import signal
import subprocess
import time

import psutil
import pytest

import kills
import motab_train
import support
import warm
from motab_train.commands import cli
from motab_train.config.study import load_study, study_names
from motab_train.errors import UserError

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


@pytest.fixture
def study(tmp_path, monkeypatch):
    warm.workspace(tmp_path)
    for name in ("student", "teacher"):
        (tmp_path / name).symlink_to(warm.TINY / name)
    lines = (tmp_path / "questions.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "validation.jsonl").write_text("".join(lines[-4:]))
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


def test_every_arm_gets_the_same_grid_on_a_seed_and_questions_of_its_own(study):
    study("  b: {data.prompt: '010 {question}'}\nseeds: [1000]\n")
    changes = ["tune.grid.train.learning_rate=[1e-5,1e-4]", "tune.benchmark=v.jsonl", "rounds=3"]
    loaded = load_study("s.yaml", changes)
    trials = [loaded.trial("b", point) for point in loaded.points()]
    assert [(t.train.learning_rate, t.seed, t.eval.benchmarks) for t in trials] == [
        (rate, 1001, ["v.jsonl"]) for rate in (1e-5, 1e-4)
    ]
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
        ("tune: {grid: {motab.alpha: [0, 1]}, benchmark: test.jsonl}", "also compares"),
    ],
)
def test_a_mistake_in_any_arm_is_found_first(study, capsys, more, message):
    folder = study(more)
    assert cli.main(["compare", "s.yaml", "--dry-run"]) == 2
    assert message in capsys.readouterr().err and not folder.exists()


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
    (tmp_path / "grade.py").write_text("def right(text, row):\n    return len(text) % 2 == 0\n")
    shutil.copytree(warm.TINY / "teacher", tmp_path / "second")
    folder = study(
        "  broken: {method: 'broken.py:write'}\n"
        "  second: {student.model: second, method: sft}\n"
        "seeds: [0]\n"
        "tune: {grid: {train.learning_rate: [1e-2, 1e9]}, benchmark: validation.jsonl}\n"
    )
    command = [*support.program(2), "compare", "s.yaml", "grader=grade.py:right"]
    for how, reached in (
        (signal.SIGKILL, "tuning/*/round_01/done"),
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
    assert broken["by_seed"] == [None] and not list(folder.glob("*/tuning/*/round_*/eval/test.*"))
    assert_as_alone(folder / "base/seed_0", ranks=2)
