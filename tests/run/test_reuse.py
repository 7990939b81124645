"""Edit an input and run again: no old result may pass for a new one, and nothing is lost."""

import json
import os
import random
import shutil
from pathlib import Path

import pytest
from safetensors.torch import save_file

import motab_train
import oracle
import support
import warm
from motab_train.config.recipe import load_recipe
from motab_train.methods import find_method, motab
from motab_train.run.placing import check_fit
from motab_train.run.preflight import prepare
from motab_train.run.setup import Verb
from motab_train.store.fingerprint import keys_of, of_first_round
from motab_train.store.run_dir import Position
from stand_in_hub import stand_in_hub

pytestmark = pytest.mark.slow
METHOD = """from motab_train.methods import Sample

async def write(task):
    answer = await task.teacher.write()
    return Sample(answer.steps[:{steps}], None)
"""
OWN = {"method": "mine.py:write"}
GRADER = {"grader": "grade.py:right"}
SCORE = "eval/test/pass@1"


def edit_method(folder, steps):
    (folder / "mine.py").write_text(METHOD.format(steps=steps))


def edit_grader(folder, answers):
    """Through a module that the grader imports."""
    (folder / "golds.py").write_text(f"RIGHT = {answers!r}\n")
    shutil.rmtree(folder / "__pycache__", ignore_errors=True)
    code = "from golds import RIGHT\ndef right(response, row):\n    return row['answer'] in RIGHT\n"
    (folder / "grade.py").write_text(code)


def edit_file(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def samples(run, round=1):
    lines = support.lines(run / f"round_0{round}/trajectories.jsonl")
    return [(t["token_ids"], t["loss_spans"]) for t in lines]


def curve(run, metric=SCORE):
    rows = [row for row in support.lines(run / "metrics.jsonl") if metric in row]
    return [(row["round"], row[metric]) for row in rows]


def outcome(run):
    weights = {name: w.tolist() for name, w in support.weights(run / "final").items()}
    asked = [(r["question"], r["response"]) for r in motab_train.open_run(run).responses("test", 1)]
    return samples(run), curve(run), curve(run, "train/loss"), asked, weights


def test_a_method_edited_after_synthesize_and_between_rounds(tiny, tmp_path):
    run = tmp_path / "run"
    edit_method(tmp_path, 1)
    tiny(OWN, verb="synthesize")
    edit_method(tmp_path, 2)
    assert "Round 1 starts again" in (said := tiny(OWN)) and "method: the code has changed" in said
    assert max(len(t["steps"]) for t in support.lines(run / "round_01/trajectories.jsonl")) == 2
    [old] = run.glob("round_01/set_aside/*/trajectories.jsonl")
    assert max(len(t["steps"]) for t in support.lines(old)) == 1
    assert len(curve(run, "synthesis/trained_tokens")) == 1

    (tmp_path / "mine.py").rename(tmp_path / "moved.py")
    assert "has finished" in tiny({"method": "moved.py:write"})
    edit_method(tmp_path, 3)
    said = tiny(OWN | {"rounds": 2}, status=2)
    assert all(way in said for way in ("put it back", "fork", "accept_changes=true"))
    tiny(OWN | {"rounds": 2, "accept_changes": "true"})
    [change] = json.loads((run / "run.json").read_text())["changes"]
    assert change["round"] == 2 and "method" in change["what"][0]
    assert "the code has changed" in (run / "report.html").read_text()
    edit_method(tmp_path, 1)
    tiny(recipe="run/recipe.yaml", status=2)  # the stored recipe accepts no further change


def test_an_edit_does_not_reach_a_run_that_is_under_way(tiny, tmp_path):
    edits = f"    open('mine.py', 'w').write({METHOD.format(steps=3)!r})\n    answer ="
    (tmp_path / "mine.py").write_text(METHOD.format(steps=1).replace("    answer =", edits))
    tiny(OWN | {"rounds": 2})
    second = support.lines(tmp_path / "run/round_02/trajectories.jsonl")
    assert "[:3]" in (tmp_path / "mine.py").read_text() and {len(t["steps"]) for t in second} == {1}


def test_an_edited_grader_scores_every_round_again(tiny, tmp_path):
    run = tmp_path / "run"
    edit_grader(tmp_path, "0")
    tiny(GRADER)
    assert "is 25.0%" in tiny(GRADER, verb="eval") and curve(run) == [(0, 0.25), (1, 0.25)]
    [answers] = run.glob("eval/*/test.jsonl")
    written = answers.stat().st_mtime_ns
    assert "is 25.0%" in tiny(GRADER, verb="eval") and answers.stat().st_mtime_ns == written
    edit_grader(tmp_path, "012")
    said = tiny(GRADER, verb="eval")
    assert "is 75.0%" in said and "UNTRAINED" in said and "motab-train eval run" in said
    shutil.rmtree(run / "round_01/student")
    assert "graded again" in tiny(GRADER) and curve(run) == [(0, 0.75), (1, 0.75)]
    assert not list(run.glob("round_*/set_aside"))


def test_an_edited_benchmark_never_shares_a_curve_with_the_old(tiny, tmp_path):
    run = tmp_path / "run"
    tiny({"rounds": 2})
    before = (run / "round_00/eval/test.jsonl").stat().st_ino
    assert "has finished" in tiny({"rounds": 2})
    with (tmp_path / "test.jsonl").open("a") as file:
        file.write('{"question": "Start with 7 (1) -1.", "answer": "6"}\n')
    shutil.rmtree(run / "round_01/student")
    assert "Round 1 has no score on test" in tiny({"rounds": 3})
    assert curve(run, "eval/test/questions") == [(0, 5), (2, 5), (3, 5)]
    assert next(run.glob("round_00/set_aside/*/test.jsonl")).stat().st_ino == before
    text = oracle.tokenizer(student := run / "round_02/student")
    for r in motab_train.open_run(run).responses("test", 2):
        prompt = support.chat(student).prompt(r["question"]).ids
        assert r["response"] == text.decode(
            oracle.continuation(student, prompt, 48 - len(prompt))[0]
        )


def test_other_weights_in_the_teachers_folder(tiny, tmp_path):
    tiny()
    teacher = shutil.copytree(warm.TINY / "teacher", tmp_path / "teacher")
    (teacher / "README.md").write_text("Moved, touched and described, it is the same.")
    assert "has finished" in tiny({"teacher.model": teacher})
    status = (teacher / "model.safetensors").stat()
    shutil.copy(warm.TINY / "student/model.safetensors", teacher)
    os.utime(teacher / "model.safetensors", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "teacher.model: the weights have changed" in tiny({"teacher.model": teacher}, status=2)


def test_a_hub_model_stays_at_its_revision_when_main_moves(tmp_path, monkeypatch):
    def set_up(folder):
        recipe = load_recipe("recipe.yaml", [*models, f"output_dir={folder}"])
        return prepare(recipe, check_fit(recipe, Verb.TRAIN), Verb.TRAIN)

    def teacher(setup):
        return (Path(setup.recipe.teacher.model) / "model.safetensors").read_bytes()

    warm.workspace(tmp_path)
    monkeypatch.chdir(tmp_path)
    models = [f"student.model={warm.TINY / 'student'}", "teacher.model=lab/teacher"]
    with stand_in_hub(monkeypatch, tmp_path / "hub") as hub:
        hub.publish("models/lab/teacher", warm.TINY / "teacher")
        first = set_up("run")
        first.folder.mark_done(Position(round=1, total_steps=1))
        (first.folder.student(1)).mkdir()
        hub.publish("models/lab/teacher", warm.TINY / "student")
        resumed, new = set_up("run"), set_up("new")
    assert teacher(resumed) == (warm.TINY / "teacher/model.safetensors").read_bytes()
    assert teacher(new) == (warm.TINY / "student/model.safetensors").read_bytes()
    assert resumed.folder.info().revisions == first.record.revisions != new.record.revisions


def test_deleting_to_save_space(tiny, tmp_path):
    run = tmp_path / "run"
    tiny()
    whole = support.weights(run / "final")
    for deleted in (["final"], ["final", "round_01/student"]):
        for name in deleted:
            shutil.rmtree(run / name)
        tiny()
        assert all(w.equal(whole[name]) for name, w in support.weights(run / "final").items())
    for name in ("round_00", "round_01", "checkpoints"):
        shutil.rmtree(run / name)
    assert "has finished" in tiny() and len(curve(run)) == 2
    assert "motab.gamma0: 0.45 -> 0.1" in tiny({"motab.gamma0": 0.1}, status=2)
    assert "cannot be extended" in tiny({"rounds": 2}, status=2)
    shutil.rmtree(run / "final")
    assert "starts again" in tiny({"motab.gamma0": 0.1})
    assert curve(run, "synthesis/gamma0") == [(1, 0.1)]


def test_later_rounds_do_not_outlive_the_training_that_they_came_from(tiny, tmp_path):
    tiny({"rounds": 2})
    for name in ("final", "checkpoints", "round_01/student"):
        shutil.rmtree(tmp_path / "run" / name)
    (tmp_path / "run/round_01/done").unlink()
    keys = {"rounds": 2, "train.learning_rate": 0.03}
    assert "trains again" in tiny(keys)
    tiny(keys | {"output_dir": "fresh"})
    assert outcome(tmp_path / "run") == outcome(tmp_path / "fresh")


def test_arms_that_differ_in_a_server_or_an_undeclared_option_share_no_round():
    def first_round(*overrides):
        recipe = load_recipe("toy", overrides)
        return of_first_round(keys_of(recipe), recipe, motab.variant(), [])

    changes = ["teacher.served_name=tuned", "method_options.k=1", "loss.kind=jsd", "seed=1"]
    assert len({first_round(), *map(first_round, changes)}) == 5
    assert first_round("train.epochs=9", "rounds=7", "eval.limit=1") == first_round()


@pytest.mark.parametrize(
    ("overrides", "distinct"),
    [
        (["method=sft"], 1),
        (["method=sft", "teacher.temperature=0.1"], 2),
        (["method=sft", "data.sample=9"], 2),
        (["method=sft", "teachers.b={model: b, where: {x: 1}}"], 2),
        (["method=motab"], 2),
        (["student.temperature=0"], 1),
        (["student.temperature=0", "motab.target_backtrack_rate=0.5"], 2),
        (["method=imitkd", "student.temperature=0"], 2),
    ],
)
def test_seeds_share_a_round_only_if_nothing_in_it_is_drawn(overrides, distinct):
    keys = dict(each.split("=") for each in ["teacher.temperature=0", *overrides])
    recipes = [load_recipe("toy", [*map("=".join, keys.items()), f"seed={n}"]) for n in "01"]
    rounds = {of_first_round(keys_of(r), r, find_method(r.method), []) for r in recipes}
    assert len(rounds) == distinct


def test_a_copied_run_with_an_edited_recipe_is_refused(tiny, tmp_path):
    tiny()
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    edit_file(tmp_path / "copy/recipe.yaml", "stitch: true", "stitch: false")
    said = tiny({"output_dir": "copy"}, recipe="copy/recipe.yaml", status=2)
    assert "motab.stitch: true -> false" in said


@pytest.mark.parametrize("name", ["final/weights", "metrics.jsonl", "checkpoints/1", "round_01/x"])
def test_another_tools_files_are_left_alone(tmp_path, name):
    (path := tmp_path / "run" / name).parent.mkdir(parents=True)
    path.write_text('{"loss": 1}\n')
    output = support.run("--recipe", "toy", f"output_dir={tmp_path / 'run'}", status=2)
    assert name.partition("/")[0] in output and path.read_text() == '{"loss": 1}\n'
    assert len(list((tmp_path / "run").iterdir())) == 1


def test_a_run_that_diverged_goes_on_with_a_lower_rate(tiny, tmp_path):
    run, keys = tmp_path / "run", {"rounds": 2, "train.save_steps": 1, "train.global_batch_size": 2}
    tiny(keys | {"rounds": 1})
    good = sorted(run.glob("checkpoints/*"))
    said = tiny(keys | {"train.learning_rate": 1e9, "accept_changes": "true"}, status=1)
    assert "lower rate" in said and sorted(run.glob("checkpoints/*")) == good
    tiny(keys | {"train.learning_rate": 1e-4, "seed": 1}, status=2)
    assert "Resuming in round 2" in tiny(keys | {"train.learning_rate": 1e-4})
    assert max(w.abs().max() for w in support.weights(run / "final").values()) < 10


def test_a_filter_that_drops_everything_can_be_mended(tiny, tmp_path):
    edit_grader(tmp_path, "")
    tiny(GRADER)
    keys = GRADER | {"rounds": 2, "motab.drop_wrong": "true"}
    said = tiny(keys | {"accept_changes": "true"}, status=1)
    assert "nothing to train on" in said and "cut short" in said
    assert "Round 2 starts again" in tiny(keys | {"motab.drop_wrong": "false"})
    assert all(spans for _, spans in samples(tmp_path / "run", 2))


def test_rounds_move_on_through_the_file_and_train_on_so_many_tokens(tiny, tmp_path):
    keys = {"rounds": 2, "synthesis.questions_per_round": 4, "train.tokens_per_round": 300}
    tiny(keys | {"train.global_batch_size": 1})
    run = motab_train.open_run(str(tmp_path / "run"))
    asked = [[t.id.partition("-")[0] for t in run.trajectories(n)] for n in (1, 2)]
    assert asked == [list("0123"), list("4501")]
    for round in (1, 2):
        steps = [tokens for n, tokens in curve(run.path, "train/tokens") if n == round]
        assert sum(steps[:-1]) < 300 <= sum(steps) and len(steps) > 4
        phases = ("synthesis", "training", "sync", "export", "evaluation")
        assert all(run.by_round(f"time/{phase}")[round] > 0 for phase in phases)


@pytest.mark.long
def test_sampled_trajectories_are_the_same_on_one_rank_and_two(tiny, tmp_path):
    keys = {"student.temperature": 1, "teacher.temperature": 1, "synthesis.samples_per_question": 2}
    tiny(keys, verb="synthesize")
    arguments = ("--recipe", "run/recipe.yaml", "output_dir=two")
    support.run("synthesize", *arguments, ranks=2, cwd=tmp_path)
    one = samples(tmp_path / "run")
    assert one == samples(tmp_path / "two") and one[::2] != one[1::2]


EDITS = {
    "method": lambda folder, draw: edit_method(folder, draw.randint(2, 5)),
    "grader": lambda folder, draw: edit_grader(folder, draw.choice(["01", "123"])),
    "question": lambda folder, draw: edit_file(
        folder / "questions.jsonl", f"with {draw.randint(0, 5)} ", "with 99 "
    ),
    "benchmark": lambda folder, draw: edit_file(
        folder / "test.jsonl", f"with {draw.randint(1, 4)} ", "with 88 "
    ),
    "gold": lambda folder, draw: edit_file(folder / "test.jsonl", f'"{draw.randint(1, 3)}"', '"0"'),
    "loss": lambda folder, draw: {"loss.kind": draw.choice(["forward_kl", "jsd"])},
    "rate": lambda folder, draw: {"train.learning_rate": draw.uniform(1e-3, 1e-2)},
    "prompt": lambda folder, draw: {"data.prompt": f"{draw.randint(0, 9)} {{question}}"},
    "step": lambda folder, draw: {"synthesis.max_step_tokens": draw.randint(5, 8)},
    "sampling": lambda folder, draw: {"eval.temperature": draw.uniform(1, 2)},
}


@pytest.mark.parametrize("seed", range(2 * len(EDITS)))
def test_edit_one_input_and_run_again(tiny, tmp_path, seed):
    """The run is refused, or ends as one does that never saw the old input."""
    draw, trained = random.Random(seed), seed >= len(EDITS)
    name, keys = list(EDITS)[seed % len(EDITS)], GRADER | {"data.limit": 6}
    keys |= OWN if name == "method" else {}
    edit_method(tmp_path, 1)
    edit_grader(tmp_path, "0")
    tiny(keys, verb="train" if trained else "synthesize")
    before = outcome(tmp_path / "run") if trained else None
    keys |= EDITS[name](tmp_path, draw) or {}
    status, said = tiny(keys, status=None)
    if status == 0:
        tiny(keys | {"output_dir": "fresh"})
    assert status == 2 * (trained and name not in ("grader", "benchmark", "gold", "sampling")), said
    assert outcome(tmp_path / "run") == (before if status else outcome(tmp_path / "fresh"))
    assert status or outcome(tmp_path / "run") != before


def test_a_large_files_digest_is_kept_until_it_changes(tmp_path, monkeypatch):
    import hashlib

    import torch

    from motab_train.store import digests

    monkeypatch.setenv("MOTAB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(digests, "_SETTLED_SECONDS", 0)
    reads, read = [], hashlib.file_digest
    monkeypatch.setattr(hashlib, "file_digest", lambda *a: reads.append(1) or read(*a))
    for fill, count in ((0.0, 1), (1.0, 2)):
        save_file({"w": torch.full([2**22], fill)}, file := tmp_path / "model.safetensors")
        expected = hashlib.sha256(file.read_bytes()).hexdigest()
        assert [digests.file_digest(file) for _ in range(2)] == [expected] * 2
        assert len(reads) == count
    (tmp_path / "blobs").mkdir()
    (tmp_path / "link").symlink_to(file.rename(tmp_path / "blobs" / expected))
    assert digests.file_digest(tmp_path / "link") == expected and len(reads) == 2
