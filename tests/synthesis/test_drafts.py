"""Unfinished trajectories across a stop, on real engines. A whole run is in tests/run."""

import asyncio

import pytest

import support
from motab_train.config.recipe import load_recipe
from motab_train.engines.backend import Generation
from motab_train.store.continuity import record
from motab_train.store.run_dir import RunDir
from motab_train.synthesis.drafts import Drafts


class Counted:
    """Counts the tokens that it writes, and stops the run after `requests` of them."""

    def __init__(self, engine, requests=None):
        self.engine, self.requests, self.written = engine, requests, 0
        self.context, self.capacity, self.score = engine.context, engine.capacity, engine.score

    async def generate(self, ids, sampling):
        if self.requests == 0:
            raise InterruptedError
        self.requests = self.requests and self.requests - 1
        result = await self.engine.generate(ids, sampling)
        self.written += len(result.ids)
        return result


@pytest.mark.slow
def test_a_resumed_trajectory_is_the_same_and_nothing_is_written_twice(tmp_path):
    recipe = support.toy_recipe("synthesis.first_window=4", "motab.gamma0=0")
    [job] = support.jobs(recipe, support.toy_questions(1))

    def attempt(name, requests=None):
        student = Counted(support.engine(recipe.student.model), requests)
        drafts, line = Drafts(tmp_path / name / "trajectories.jsonl"), None
        try:
            with support.writer(recipe, student) as writer, drafts.of(job.id) as replies:
                line = support.parse_trajectory(asyncio.run(writer(job, replies)).line, "test")
        except InterruptedError:
            drafts.save()
        return line, student.written

    whole, needed = attempt("unbroken")
    assert [attempt("broken", 2), attempt("broken", 1)] == [(None, 8), (None, 4)]
    resumed, written = attempt("broken")
    assert resumed.token_ids == whole.token_ids and written == needed - 12
    assert resumed.tokens["student_generated"] == needed


def stopped(run):
    drafts = Drafts(run.trajectories(1))
    with drafts.of("0-0") as replies:
        replies[b"finished"] = Generation([1], 0)
    with pytest.raises(InterruptedError), drafts.of("1-0") as replies:
        replies[b"unfinished"] = Generation([2], 0)
        raise InterruptedError
    drafts.save()
    return drafts.folder


def test_only_unfinished_drafts_are_kept_and_only_for_the_same_recipe(tmp_path):
    run = RunDir(tmp_path)
    record(run, load_recipe("toy"), [])
    folder = stopped(run)
    record(run, load_recipe("toy"), [])
    assert [file.name for file in folder.iterdir()] == ["1-0"]
    record(run, load_recipe("toy", ["student.model=another"]), [])
    assert not folder.exists()


def test_a_draft_that_a_kill_cut_short_is_reported_and_starts_again(tmp_path, caplog):
    file = stopped(RunDir(tmp_path)) / "1-0"
    file.write_bytes(file.read_bytes()[:-3])
    with Drafts(RunDir(tmp_path).trajectories(1)).of("1-0") as replies:
        assert replies == {} and "is damaged" in caplog.text
