"""A teacher on a real, plain vLLM server on loopback."""

import asyncio

import pytest

import kills
import oracle
import support
from motab_train.config.settings import TeacherSettings
from motab_train.engines.backend import Sampling
from motab_train.engines.reference import PROBE_TEXT
from motab_train.engines.remote import RemoteTeacher
from motab_train.errors import UserError
from scored import assert_right, assert_targets, tokens
from servers import KEY, Server

pytestmark = [pytest.mark.slow, pytest.mark.long]


@pytest.fixture(scope="module")
def server(toy_teacher, tmp_path_factory):
    server = Server(toy_teacher, tmp_path_factory.mktemp("server") / "log")
    server.start(plain=True)
    yield server
    server.kill()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"served_name": "other"}, "serves .*, not other"),
        ({"api_key_env": "UNSET_KEY"}, "Set UNSET_KEY"),
        ({"top_k": 32}, "--max-logprobs"),
        ({"probe": [1, 2, 3]}, "tokenizer"),
    ],
)
def test_the_start_up_check(server, monkeypatch, changes, message):
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    probe = changes.pop("probe", support.chat(server.model).encode(PROBE_TEXT))
    top_k = changes.pop("top_k", 20)
    teacher = RemoteTeacher(TeacherSettings(url=server.url, **changes), server.model)
    with pytest.raises(UserError, match=message):
        asyncio.run(teacher.connect(probe, top_k))


def test_soft_targets(server):
    ids, offsets = tokens(0, 90), [30, 31, 90]

    async def ask():
        async with server.teacher(top_k=5, target_k=12) as teacher:
            written = await teacher.generate(ids, Sampling(30, 0.7, 0.9, target_k=12))
            return written, await teacher.score(ids, offsets, 20, 7)

    written, scores = asyncio.run(ask())
    assert len(written.ids) == 30
    assert_targets(server.model, ids + written.ids, 90, written.targets, 12)
    assert_right(server.model, ids, offsets, scores)
    assert_targets(server.model, ids, 30, scores.targets, 7)


def test_ids_beyond_the_tokenizer_are_not_returned(server):
    prompt = support.chat(server.model).encode(PROBE_TEXT)
    known = next(oracle.greedy(server.model, prompt))  # as if its favourite were padding

    async def ask():
        async with server.teacher(vocabulary=known) as teacher:
            return await teacher.generate(prompt, Sampling(10))

    ids = asyncio.run(ask()).ids
    rows = oracle.logprobs(server.model, prompt + ids)[len(prompt) - 1 : -1]
    assert ids == rows[:, :known].argmax(1).tolist()


def test_a_run_matches_the_local_teacher_across_a_restart(server, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    folder = tmp_path / "run"
    changes = (f"teacher.url={server.url}", f"teacher.model={server.model}", "wandb.mode=offline")
    job = kills.Job(folder, 1, *changes, "rounds=1", "teacher.max_concurrency=4")
    job.wait_for(kills.PHASES["synthesis 1"][0])
    assert not job.members()["teacher"]
    server.kill()
    server.start(plain=True)
    assert job.process.wait(600) == 0, job.output.read_text()
    assert "retrying" in job.output.read_text()
    assert "slower than `motab-train serve`" in job.output.read_text()

    local = support.lines(unbroken(1)[0] / "round_01/trajectories.jsonl")
    for ours, theirs in zip(
        support.lines(folder / "round_01/trajectories.jsonl"), local, strict=True
    ):
        assert ours["token_ids"] == theirs["token_ids"]
        for key in ("value", "entropy"):
            found, expected = ([step[key] for step in t["steps"]] for t in (ours, theirs))
            assert found == pytest.approx(expected, abs=1e-3)
        oracle.assert_scores_match(server.model, ours)
    files = [job.output, *(path for path in folder.rglob("*") if path.is_file())]
    assert not [path for path in files if KEY.encode() in path.read_bytes()]
