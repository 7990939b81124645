"""Whole runs through the command line."""

import json
import subprocess
import sys
import zipfile

import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

import kills
import motab_train
import oracle
import support
from motab_train.config.recipe import load_recipe, recipe_names

pytestmark = pytest.mark.slow


def student_wrote(model, trajectory):
    ids, start, end = (
        trajectory["token_ids"],
        trajectory["prompt_length"],
        trajectory["steps"][-1]["end"],
    )
    return oracle.logprobs(model, ids[:end])[start - 1 : -1].argmax(-1).tolist() == ids[start:end]


def assert_round_2_is_by_round_1s_student(folder, first_student):
    second = support.lines(folder / "round_02/trajectories.jsonl")
    assert all(student_wrote(folder / "round_01/student", t) for t in second)
    assert not all(student_wrote(first_student, t) for t in second)


def test_the_runs_folder(unbroken, toy_student, toy_teacher):
    folder, output = unbroken(2)
    assert load_recipe(str(folder / "recipe.yaml")).data.limit == 40
    assert (folder / "report.html").stat().st_size and (folder / "final/README.md").exists()
    assert '"complete":true' in (folder / "report.html").read_text()
    assert "best" in output and "line 1" not in output and output.count("Questions") == 1
    assert "A corrected trajectory" in output and "After round 2: accuracy" in output
    assert "INFO" not in output and "INFO" in (folder / "logs/rank_0.log").read_text()
    rows, end = support.lines(folder / "metrics.jsonl"), oracle.tokenizer(toy_student).eos_token_id
    assert end == oracle.tokenizer(toy_student).pad_token_id
    for round in (1, 2):
        samples = support.lines(folder / f"round_0{round}/trajectories.jsonl")
        assert [t["id"] for t in samples] == [f"{n}-0" for n in range(40)]
        own = [row for row in rows if row["round"] == round]
        [synthesis] = [row for row in own if "synthesis/seconds" in row]
        breached = [t for t in samples if t["breach"]]
        on_revision = sum("However,\n\n" in t["steps"][-1]["text"] for t in breached)
        assert synthesis["synthesis/backtrack_rate"] == len(breached) / 40
        assert synthesis["synthesis/breach_on_revision_share"] == on_revision / len(breached)
        trained = sum(b - a for t in samples for a, b in t["loss_spans"])
        assert sum(row.get("train/tokens", 0) for row in own) == 2 * trained
        for t in samples:
            oracle.assert_scores_match(toy_teacher, t)
            assert (t["token_ids"][-1] == end) == t["finished"]
            assert not t["finished"] or t["loss_spans"][-1][1] == len(t["token_ids"])
        [scores] = [row for row in own if "eval/test/revisions" in row]
        responses = [
            r["response"] for r in support.lines(folder / f"round_0{round}/eval/test.jsonl")
        ]
        assert scores["eval/test/revisions"] == "".join(responses).count("However,\n\n") / 20
    assert_round_2_is_by_round_1s_student(folder, toy_student)
    final = AutoModelForCausalLM.from_pretrained(folder / "final")
    assert final.generation_config.eos_token_id == end
    assert AutoTokenizer.from_pretrained(folder / "final").chat_template


def test_one_rank_and_two_take_the_same_steps(unbroken):
    one, two = (
        [row for row in support.lines(unbroken(ranks)[0] / "metrics.jsonl") if "train/step" in row]
        for ranks in (1, 2)
    )
    for key in ("train/loss", "train/grad_norm", "train/learning_rate"):
        assert [row[key] for row in one] == pytest.approx([row[key] for row in two], rel=2e-3)
    rates = [row["train/learning_rate"] for row in one]
    peak = rates.index(max(rates))
    assert 0 < peak < len(rates) / 4 and rates[peak:] == sorted(rates[peak:], reverse=True)


@pytest.mark.long
@pytest.mark.parametrize("tied", [True, False])
def test_self_distillation_with_a_renewed_teacher(tmp_path, tied):
    """Also `synthesize` before `train`, and the weight sync with each kind of embedding."""
    model = support.tiny_qwen(tmp_path / "model", tie_word_embeddings=tied)
    folder = tmp_path / "run"
    changes = (f"student.model={model}", "teacher.model=self", f"teacher.refresh={tied}")
    arguments = support.small(
        folder, *changes, "data.limit=6", "max_length=48", "eval.benchmarks=[]"
    )
    if not tied:
        support.run("synthesize", *arguments)
        marked = kills.mark_finished(folder)
        assert len(marked) == 6 and not (folder / "checkpoints").exists()
    support.run(*arguments)
    assert tied or all(t["extra"] for t in support.lines(folder / "round_01/trajectories.jsonl"))
    assert_round_2_is_by_round_1s_student(folder, model)
    for t in support.lines(folder / "round_02/trajectories.jsonl"):
        oracle.assert_scores_match(folder / "round_01/student" if tied else model, t)


@pytest.mark.long
def test_two_nodes_on_loopback_run_opd_and_notice_each_others_death(tmp_path):
    def start():
        port = support.free_port()
        config = support.ROOT / "accelerate_configs/multi_node.yaml"
        launch = [*support.LAUNCH, "--config_file", str(config), "--num_processes", "2"]
        launch += ["--main_process_ip", "127.0.0.1", "--main_process_port", str(port)]
        changes = ("method=opd", "opd.rollout_questions=16", "rounds=1")
        return [
            kills.Job(folder, [*launch, "--machine_rank", str(n), "-m", "motab_train"], *changes)
            for n in (0, 1)
        ]

    folder = tmp_path / "run"
    first, second = start()
    first.wait_for(lambda run: any(run.glob("round_01/batch_00001*")))
    families = [job.members() for job in (first, second)]
    assert [len(family["teacher"]) for family in families] == [1, 1]
    families[1]["rank"][0].kill()
    status, output = first.wait_until_gone([p for f in families for p in f["everything"]])
    assert status != 0 and "has died" in output
    assert [job.process.wait(600) for job in start()] == [0, 0]
    samples = support.lines(folder / "round_01/trajectories.jsonl")
    assert sorted(t["id"] for t in samples) == sorted(f"{n}-0" for n in range(40))
    assert sum("sync/gap" in row for row in support.lines(folder / "metrics.jsonl")) == 3


def test_a_target_rate_sets_gamma0_and_questions_that_are_too_long_are_counted(tiny, tmp_path):
    rows = [{"question": f"Start with {n} and add {n % 7}."} for n in range(60)]
    (tmp_path / "q.json").write_text(json.dumps([*rows, {"question": "x" * 500}]))
    keys = {"data.path": "q.json", "data.limit": 61}
    keys |= {"motab.target_backtrack_rate": 0.4, "motab.alpha": 0}
    assert "1 of 61 questions are too long" in tiny(keys, verb="synthesize")
    [row] = support.lines(tmp_path / "run/metrics.jsonl")
    assert row["synthesis/backtrack_rate"] == pytest.approx(0.4, abs=0.08)
    step = support.lines(tmp_path / "run/round_01/trajectories.jsonl")[0]["steps"][0]
    assert step["boundary"] == row["synthesis/gamma0"]


def test_a_round_with_nothing_to_train_on_says_why(tiny, tmp_path):
    (tmp_path / "never.py").write_text("def right(response, row):\n    return False\n")
    keys = {"method": "rft", "grader": "never.py:right", "data.limit": 3, "eval.benchmarks": []}
    output = tiny(keys, status=1)
    assert "nothing to train on" in output and "3 (cut short before its answer)" in output
    assert not (tmp_path / "run/logs/teacher_0.log").exists()


def test_the_verbs_that_measure_agree_with_a_run(tiny, tmp_path):
    """Decoding is greedy, so they must agree exactly."""
    keys = {"motab.gamma0": 0.3, "output_dir": "measured"}
    tiny(keys | {"output_dir": "run"})
    run, measured = motab_train.open_run(tmp_path / "run"), tmp_path / "measured"
    tiny(keys, verb="eval")
    [responses] = map(support.lines, measured.glob("eval/*/test.jsonl"))
    assert [r["response"] for r in responses] == [r["response"] for r in run.responses("test", 0)]

    tiny(keys, verb="calibrate")
    cells = json.loads((measured / "calibration.json").read_text())
    [predicted] = [c["backtrack_rate"] for c in cells if (c["gamma0"], c["alpha"]) == (0.3, 0.5)]
    assert 0 < predicted == run.by_round("synthesis/backtrack_rate")[1] < 1

    tiny(keys, verb="analyze")
    curves = json.loads((measured / "analysis.json").read_text())["curves"]
    student, teacher = (
        sum(row["teacher_logprob"] for row in curves[name]) / len(curves[name])
        for name in ("student", "teacher")
    )
    assert student < teacher


@pytest.mark.long
def test_eval_calibrate_and_analyze(tmp_path, unbroken):
    trained, folder = unbroken(1)[0], tmp_path / "study"
    support.run("eval", *support.small(folder, f"student.model={trained / 'final'}"))
    [row] = support.lines(folder / "metrics.jsonl")
    [responses] = map(support.lines, folder.glob("eval/*/test.jsonl"))
    right = [r["response"].endswith(f"\\boxed{{{r['answer']}}}.\n\n") for r in responses]
    assert row["eval/test/pass@1"] == sum(right) / 20
    assert row["eval/test/pass@1"] == motab_train.open_run(trained).by_round("eval/test/pass@1")[2]

    assert "Try motab.gamma0=" in support.run("calibrate", *support.small(folder))
    cells = json.loads((folder / "calibration.json").read_text())
    [predicted] = [c["backtrack_rate"] for c in cells if (c["gamma0"], c["alpha"]) == (0.4, 1)]
    real = support.lines(trained / "round_01/trajectories.jsonl")
    assert predicted == sum(t["breach"] is not None for t in real) / 40  # greedy, so exactly

    support.run("analyze", *support.small(folder))
    curves = json.loads((folder / "analysis.json").read_text())["curves"]
    worst = {name: min(row["teacher_logprob"] for row in curves[name]) for name in curves}
    assert worst["student"] < -0.1 < worst["teacher"]


@pytest.mark.long
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, support.ROOT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/motab_train/accelerate_configs/gpu_8.yaml").exists()
    assert (tmp_path / "site/motab_train/store/released_recipes.json").exists()
    outside = dict(cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    listed = support.run("recipes", **outside)
    assert [line.split()[0] for line in listed.splitlines()] == recipe_names()
    small = ("max_length=48", "data.limit=2", "rounds=1", "wandb.mode=online")
    output = support.run("--recipe", "gpt2_math", *small, WANDB_MODE="offline", **outside)
    assert "2 from example:math" in output
    where = "from motab_train.run.sources import locate; print(locate('example:math'))"
    env = support.environment(PYTHONPATH=outside["PYTHONPATH"])
    found = subprocess.check_output([sys.executable, "-c", where], cwd=tmp_path, env=env, text=True)
    assert found.startswith(str(tmp_path / "site"))  # the wheel's own example questions
    assert any((tmp_path / "runs/gpt2_math/wandb").rglob("*.wandb"))
    assert (
        AutoModelForCausalLM.from_pretrained(tmp_path / "runs/gpt2_math/final").config.n_layer == 6
    )
