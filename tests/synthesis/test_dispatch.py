"""Sharing and keeping jobs, mostly with a stand-in for the ranks."""

import asyncio
import json
from types import SimpleNamespace

import pytest

import support
from motab_train.errors import RunError, UserError
from motab_train.synthesis.dispatch import run_jobs

IDS = [f"job{i}" for i in range(30)]


def lone_world():
    def counter():
        amounts = []
        return lambda amount: amounts.append(amount) or sum(amounts)

    call = lambda work: work()  # noqa: E731
    return SimpleNamespace(
        rank=0,
        size=1,
        is_main=True,
        counter=counter,
        each=call,
        on_main=call,
        stop_if_requested=int,
    )


def run(path, fail_at=None, limit=5):
    started, running, peak = [], set(), []

    async def job(index):
        started.append(index), running.add(index), peak.append(len(running))
        await asyncio.sleep(0.001 * (index * 7 % 5))
        running.remove(index)
        if index == fail_at:
            raise RunError("failed")
        return json.dumps({"id": IDS[index]}).encode()

    with asyncio.Runner() as loop:
        run_jobs(lone_world(), loop, path, IDS, job, limit, "test")
    return started, max(peak, default=0)


def test_results_are_in_the_jobs_order_and_within_the_limit(tmp_path):
    path = tmp_path / "out.jsonl"
    assert run(path, limit=5) == (list(range(30)), 5)
    assert [json.loads(line)["id"] for line in path.open()] == IDS
    assert list(tmp_path.glob("*.jsonl")) == [path]
    assert run(path) == ([], 0)


def test_a_stop_keeps_all_that_finished_in_the_last_step(tmp_path, monkeypatch):
    finished = []
    monkeypatch.setattr("motab_train.synthesis.dispatch.TICK_SECONDS", 1e-9)
    monkeypatch.setattr("motab_train.distributed.stopping.is_requested", lambda: bool(finished))

    def stop():
        raise InterruptedError

    async def job(index):
        await asyncio.sleep(0 if index < 20 else 60)
        finished.append(IDS[index])
        return json.dumps({"id": IDS[index]}).encode()

    world = lone_world()
    world.stop_if_requested = stop
    with asyncio.Runner() as loop, pytest.raises(InterruptedError):
        run_jobs(world, loop, tmp_path / "out.jsonl", IDS, job, 99, "test")
    kept = [row["id"] for row in support.lines(tmp_path / "out.rank0.jsonl")]
    assert sorted(kept) == sorted(IDS[:20])


def test_a_second_attempt_makes_only_what_is_missing_or_torn(tmp_path):
    path, partial = tmp_path / "out.jsonl", tmp_path / "out.rank0.jsonl"
    with pytest.raises(RunError):
        run(path, fail_at=20)
    *kept, torn = partial.read_text().splitlines(keepends=True)
    partial.write_text("".join(kept) + torn[:-3])
    partial.rename(tmp_path / "out.rank5.jsonl")  # from a job with more ranks
    finished = {json.loads(line)["id"] for line in kept}
    assert len(finished) > 10
    assert [IDS[index] for index in run(path)[0]] == [i for i in IDS if i not in finished]
    assert [json.loads(line)["id"] for line in path.open()] == IDS


def test_a_damaged_line_is_named(tmp_path):
    (tmp_path / "out.rank0.jsonl").write_text('{"id": "job0"}\nnonsense\n{"id": "job1"}\n')
    with pytest.raises(UserError, match="line 2"):
        run(tmp_path / "out.jsonl")


@pytest.mark.slow
def test_a_free_rank_takes_the_work_and_then_waits_without_a_timeout(tmp_path):
    support.run("straggler", tmp_path, module="rank_programs", ranks=2)
    assert sorted(line["rank"] for line in support.lines(tmp_path / "out.jsonl")) == [0] + [1] * 7
