"""Real runs that are killed, signalled, starved of disk and resumed. kills.py runs many more."""

import shutil

import pytest

import kills
import support

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "phases"),
    [
        (1, ["synthesis 2"]),
        pytest.param(1, ["synthesis 1", "training 2"], marks=pytest.mark.long),
        pytest.param(2, ["checkpoint"], marks=pytest.mark.long),
    ],
)
def test_a_killed_run_ends_with_the_weights_of_an_unbroken_one(tmp_path, unbroken, ranks, phases):
    kills.kill_and_resume(tmp_path / "run", ranks, phases, seed=ranks)
    kills.assert_same_run(tmp_path / "run", unbroken(ranks)[0])


@pytest.mark.long
def test_sigterm_a_rival_a_full_disk_and_a_dead_teacher_lose_nothing(tmp_path, unbroken):
    folder = tmp_path / "run"
    job = kills.Job(folder, 1, "train.save_steps=1000")
    job.wait_for(kills.PHASES["training 1"][0])
    family = job.members()["everything"]
    job.process.suspend()
    refusal = support.run(*support.small(folder), status=2)
    assert "Another run is using" in refusal
    for process in family:  # as a scheduler does
        process.terminate()
    job.process.resume()
    status, output = job.wait_until_gone(family)
    assert status == 143 and "SIGTERM" in output
    last_step = support.lines(folder / "metrics.jsonl")[-1]["train/step"]
    saved = [path.name for path in (folder / "checkpoints").iterdir()]
    assert saved == [f"step_{last_step:08d}"]

    # No file may pass 150 KB: a log fits, and a checkpoint's largest tensor does not.
    command = ("150000", *support.small(folder))
    output = support.run("small_disk", *command, module="rank_programs", status=1)
    assert "The disk is full" in output and "Traceback" not in output
    assert [path.name for path in (folder / "checkpoints").iterdir()] == saved

    job = kills.Job(folder, 1)
    job.wait_for(kills.PHASES["synthesis 2"][0])
    members = job.members()
    members["teacher"][0].kill()
    status, output = job.wait_until_gone(members["everything"])
    assert status == 1 and "The teacher was killed by SIGKILL" in output

    support.run(*support.small(folder))
    kills.assert_same_run(folder, unbroken(1)[0])


STOPPED_BEFORE_ANY_ENDS = """
import asyncio, os, signal
from motab_train.methods import Method, motab

async def write(task):
    sample = await motab.write(task)
    if os.environ.get("STOP"):
        await asyncio.sleep(5)
        if task.question.id == "train-0":
            os.kill(os.getpid(), signal.SIGTERM)
        await asyncio.sleep(600)
    return sample

METHOD = Method(write)
"""


@pytest.mark.long
def test_a_stop_keeps_unfinished_trajectories(tmp_path, unbroken):
    (tmp_path / "mine.py").write_text(STOPPED_BEFORE_ANY_ENDS)
    folder = tmp_path / "run"
    command = ("synthesize", *support.small(folder, f"method={tmp_path / 'mine.py'}:METHOD"))
    support.run(*command, status=143, STOP="1")
    assert "going on from the drafts of 8" in support.run(*command)
    assert not any(folder.rglob("*.drafts"))
    resumed, whole = (
        [t["token_ids"] for t in support.lines(run / "round_01/trajectories.jsonl")]
        for run in (folder, unbroken(1)[0])
    )
    assert resumed == whole


def test_a_finished_run_says_so_refuses_changes_and_extends_on_other_ranks(tmp_path, unbroken):
    folder = shutil.copytree(unbroken(2)[0], tmp_path / "run")
    command, before = support.small(folder), support.weights(folder / "final")
    assert "has finished" in support.run(*command)
    assert "motab.alpha: 1.0 -> 2.0" in support.run(*command, "motab.alpha=2", status=2)
    assert "Resuming in round 3" in support.run(*command, "rounds=3")
    steps = [row for row in support.lines(folder / "metrics.jsonl") if "train/step" in row]
    assert [row["train/step"] for row in steps] == list(range(1, len(steps) + 1))
    assert steps[-1]["round"] == 3
    after, third = support.weights(folder / "final"), support.weights(folder / "round_03/student")
    assert all(
        after[name].equal(third[name]) and not after[name].equal(before[name]) for name in after
    )
