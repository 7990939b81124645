"""Each process of a real run, killed, frozen and raising, in each phase.

A start costs far more than a phase, so the cells of one process share a run: the command that
resumes after one fault is the one that meets the next.
"""

import itertools
import os
import signal
import time

import pytest

import kills
import support

pytestmark = [pytest.mark.slow, pytest.mark.long]
SIGNALS = {
    "killed": signal.SIGKILL,
    "frozen": signal.SIGSTOP,
    "raising": signal.SIGUSR2,  # see planted/sitecustomize.py
    "spinning": signal.SIGVTALRM,
}
FILES = {
    "synthesis": "round_*/trajectories.rank0.jsonl",
    "training": "metrics.jsonl",
    "evaluation": "round_*/eval/*.rank0.jsonl",
}
TABLE = list(itertools.product(["killed", "frozen", "raising"], FILES))
CAUSES = {
    ("teacher", "killed"): ["The teacher was killed by SIGKILL", "teacher_0.log"],
    ("teacher", "frozen"): ["stopped and not continued", "teacher_0.log"],
    ("teacher", "raising"): ["CUDA out of memory", "teacher_0.log", "teacher.kv_cache_gib"],
    ("teacher", "spinning"): ["The teacher made no progress for 30 s", "teacher_0.log"],
    ("worker", "killed"): ["worker of the teacher failed", "died unexpectedly", "teacher_0.log"],
    ("worker", "frozen"): ["stopped and not continued", "teacher_0.log"],
    ("worker", "raising"): ["CUDA out of memory", "teacher_0.log", "teacher.kv_cache_gib"],
    ("rank", "killed"): ["rank has died"],
    ("rank", "frozen"): ["Rank 1 was stopped and not continued"],
    ("rank", "raising"): ["CUDA out of memory", "rank_1.log", "ran out of memory. "],
}
RUN = ("rounds=10", "data.limit=24", "eval.limit=12", "synthesis.max_in_flight=3")


def start(folder, victim):
    split = ["teacher.tensor_parallel_size=2"] * (victim == "worker")
    path = os.pathsep.join(
        [str(support.ROOT / "tests/planted"), support.environment()["PYTHONPATH"]]
    )
    ranks = 2 if victim == "rank" else 1
    return kills.Job(folder, ranks, *RUN, *split, PYTHONPATH=path, MOTAB_STALL_SECONDS="30")


def wait_for(job, phase):
    """Until this job, and not the one before it, has written something in that phase."""
    began = job.process.create_time() + 2

    def reached(run):
        fresh = [p for p in run.glob(FILES[phase]) if p.stat().st_mtime > began]
        last = [line for path in fresh for line in path.read_text().splitlines()[-1:]]
        return any(phase != "training" or '"train/step"' in line for line in last)

    job.wait_for(reached)


def find(job, victim):
    members = job.members()
    if victim == "rank":
        return next(p for p in members["rank"] if p.environ()["RANK"] == "1")
    [teacher] = members["teacher"]
    if victim == "teacher":
        return teacher
    return max(teacher.children(), key=lambda worker: worker.pid)  # whose errors vLLM only logs


def break_once(folder, victim, fault, phase, then_sigterm=False):
    job = start(folder, victim)
    wait_for(job, phase)
    family, target = job.members()["everything"], find(job, victim)
    target.send_signal(SIGNALS[fault])
    if then_sigterm:
        time.sleep(1)
        job.process.terminate()
    began = time.monotonic()
    status, output = job.wait_until_gone(family, 30 if then_sigterm else 120)
    cell = f"{victim} {fault} in {phase}" + ", then SIGTERM" * then_sigterm
    print(f"{cell}: status {status} after {time.monotonic() - began:.0f} s", flush=True)
    assert status == (143 if then_sigterm else 1), f"{cell}\n{output}"
    if not then_sigterm:
        assert all(words in output for words in CAUSES[victim, fault]), f"{cell}\n{output}"
    return kills.mark_finished(folder)


@pytest.mark.parametrize(
    ("victim", "more"),
    [
        ("teacher", [("spinning", "synthesis"), ("spinning", "synthesis", True)]),
        ("worker", []),
        ("rank", [("spinning", "training", True)]),
    ],
    ids=["teacher", "worker", "rank"],
)
def test_each_fault_ends_the_job_with_its_cause_and_loses_nothing(tmp_path, victim, more):
    kept = set()
    for cell in [*more, *TABLE]:
        kept |= break_once(tmp_path / "run", victim, *cell)
    if victim != "rank":  # it can fail between two waves, with no draft begun; see the next test
        assert any("from the drafts" in output.read_text() for output in tmp_path.glob("*.out"))
    finish_after_a_suspension(tmp_path / "run", victim, kept)


def test_both_ranks_keep_their_drafts_when_one_raises(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import asyncio, os, pathlib\n"
        "from motab_train.methods import Method\n"
        "async def write(task):\n"
        "    await task.student.write(one_step=True)\n"
        "    pathlib.Path('wrote' + os.environ['RANK']).touch()\n"
        "    while os.environ['RANK'] == '0' or not os.path.exists('wrote0'):\n"
        "        await asyncio.sleep(0.1)\n"
        "    raise ValueError('oops')\n"
        "METHOD = Method(write, needs_teacher=False)\n"
    )
    arguments = support.small(tmp_path / "run", "method=mine.py:METHOD", "data.limit=2")
    assert "oops" in support.run("synthesize", *arguments, ranks=2, status=1, cwd=tmp_path)
    drafts = tmp_path.glob("run/round_01/trajectories.drafts/*/*")
    assert sorted(draft.name for draft in drafts) == ["0-0", "1-0"]


def finish_after_a_suspension(folder, victim, kept):
    job = start(folder, victim)
    wait_for(job, "synthesis")
    family = job.members()["everything"]
    for process in family:
        process.suspend()
    time.sleep(35)  # longer than every deadline
    for process in family:
        process.resume()
    status, output = job.wait_until_gone(family, 300)
    assert status == 0, output

    records = [t for path in folder.glob("round_*/*.jsonl") for t in support.lines(path)]
    assert kept and {(t["round"], t["id"]) for t in records if t["extra"]} == kept
    reference = folder.with_name("unbroken")
    support.run(*support.small(reference, *RUN), ranks=2 if victim == "rank" else 1)
    kills.assert_same_run(folder, reference)
