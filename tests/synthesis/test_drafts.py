"""Unfinished trajectories across a stop, on real engines. A whole run is in tests/run."""

import asyncio

import pytest

import support
from motab_train.config.recipe import load_recipe
from motab_train.engines.backend import Generation
from motab_train.store.migrations import digest_of_names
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
        drafts, line = Drafts(tmp_path / name / "trajectories.jsonl", "toy"), None
        try:
            with support.writer(recipe, student) as writer, drafts.of(job.id) as replies:
                line = support.parse_trajectory(asyncio.run(writer(job, replies)), "test")
        except InterruptedError:
            drafts.save()
        return line, student.written

    whole, needed = attempt("unbroken")
    assert [attempt("broken", 2), attempt("broken", 1)] == [(None, 8), (None, 4)]
    resumed, written = attempt("broken")
    assert resumed.token_ids == whole.token_ids and written == needed - 12
    assert resumed.tokens["student_generated"] == needed


def stopped(run):
    drafts = Drafts(run.trajectories(1), "toy")
    with drafts.of("0-0") as replies:
        replies[b"finished"] = Generation([1], 0)
    with pytest.raises(InterruptedError), drafts.of("1-0") as replies:
        replies[b"unfinished"] = Generation([2], 0)
        raise InterruptedError
    drafts.save()
    return drafts.folder


def test_only_unfinished_drafts_are_kept_and_only_for_the_same_models(tmp_path):
    run = RunDir(tmp_path)
    assert [file.name for file in stopped(run).iterdir()] == ["1-0"]
    same, other = (Drafts(run.trajectories(1), models) for models in ("toy", "another"))
    assert (len(same), same.of_other_models, len(other), other.of_other_models) == (1, 0, 0, 1)


def test_models_differ_by_name_weights_and_arguments_but_not_by_speed(tmp_path):
    def digest(*changes):
        return digest_of_names(load_recipe("toy", [f"student.model={tmp_path}", *changes]))

    first = digest()
    assert digest("synthesis.max_in_flight=3", "wandb.mode=disabled") == first
    assert digest("teacher.model=another") != first
    assert digest("student.engine_args.hf_overrides.rope_theta=5") != first
    (tmp_path / "model.safetensors").touch()
    assert digest() != first


def test_a_draft_that_a_kill_cut_short_is_reported_and_starts_again(tmp_path, caplog):
    file = stopped(RunDir(tmp_path)) / "1-0"
    file.write_bytes(file.read_bytes()[:-3])
    with Drafts(RunDir(tmp_path).trajectories(1), "toy").of("1-0") as replies:
        assert replies == {} and "is damaged" in caplog.text
