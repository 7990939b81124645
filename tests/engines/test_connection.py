"""What networks and other servers do to `RemoteTeacher`, played by a mock on loopback."""

import asyncio
import contextlib
import json
import time
from email.utils import formatdate

import httpx
import pytest
from aiohttp import web

import support
from motab_train.config.settings import TeacherSettings
from motab_train.engines import connection, openai_client
from motab_train.engines.backend import Sampling
from motab_train.engines.remote import RemoteTeacher
from motab_train.errors import RunError, UserError

PROBE = [4, 5, 6]


class Mock:
    """It answers as vLLM does, except that each of `faults` takes a request to write."""

    def __init__(self):
        self.port, self.name, self.logprob, self.scores = support.free_port(), "m", -3.0, True
        self.faults, self.writes, self.keys, self.always = [], [], set(), None

    async def handle(self, request):
        self.keys.add(request.headers.get("Authorization"))
        if self.always:
            return await self.always(request)
        if request.path == "/v1/models":
            return web.json_response({"data": [{"id": self.name, "max_model_len": 99}]})
        if request.method == "GET":
            raise web.HTTPNotFound
        body = await request.json()
        choice = {"finish_reason": "length", "token_ids": [7], "prompt_token_ids": PROBE}
        if "prompt_logprobs" in body and self.scores:
            row = {token: {"logprob": self.logprob} for token in range(9)}
            choice["prompt_logprobs"] = [None] + [row] * (len(body["prompt"]) - 1)
        if not body.get("stream"):
            return web.json_response({"choices": [choice]})
        self.writes.append(time.monotonic())
        return await (self.faults.pop(0) if self.faults else events([7], [8, 9]))(request)

    @contextlib.asynccontextmanager
    async def listening(self):
        runner = web.ServerRunner(web.Server(self.handle), shutdown_timeout=0.01)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", self.port).start()
        try:
            yield
        finally:
            await runner.cleanup()

    def teacher(self, **settings):
        return RemoteTeacher(TeacherSettings(url=f"http://127.0.0.1:{self.port}", **settings), "m")

    def run(self, work=lambda teacher: teacher.generate([1], Sampling(3)), top_k=2, **settings):
        async def main():
            teacher = self.teacher(**settings)
            async with self.listening():
                try:
                    await teacher.connect(PROBE, top_k)
                    return await work(teacher)
                finally:
                    await teacher.close()

        return asyncio.run(main())


def status(code, text="", after=0.0, **headers):
    async def answer(_):
        await asyncio.sleep(after)
        return web.Response(status=code, text=text, headers=headers)

    return answer


def events(*pieces, end="length"):
    async def answer(request):
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for piece in pieces:
            reason = end if piece is pieces[-1] else None
            choice = {"text": "\u2028", "token_ids": piece, "finish_reason": reason}
            text = json.dumps({"choices": [choice]}, ensure_ascii=False)
            await response.write(f": alive\n\ndata: {text}\n\n".encode())
        return response

    return answer


@pytest.fixture
def mock(monkeypatch):
    for name in ("VLLM_API_KEY", "OPENAI_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(connection.random, "uniform", lambda *_: 0.05)  # shorter waits
    return Mock()


def test_a_correction_is_streamed_and_a_part_of_one_is_never_used(mock):
    mock.faults = [events([1], end=None), events([2], end="abort"), status(502)]
    assert mock.run().ids == [7, 8, 9] and len(mock.writes) == 4


def test_an_errors_body_is_shown_without_the_key(mock, monkeypatch):
    monkeypatch.setenv("VLLM_API_KEY", "secret")
    mock.faults = [status(500, "out of memory for secret")]
    with pytest.raises(RunError, match=r"status 500: out of memory for \[key\]"):
        mock.run(retry_seconds=0)


def test_retry_after_is_obeyed(mock):
    mock.faults = [status(429, **{"Retry-After": "0.5"})]
    mock.run()
    assert mock.writes[1] - mock.writes[0] >= 0.5
    mock.faults = [status(503, **{"Retry-After": formatdate(time.time() + 7200, usegmt=True)})]
    with pytest.raises(RunError, match=r"wait of 7\d\d\d s.*retry_seconds"):
        mock.run()


def test_a_second_outage_gets_a_deadline_of_its_own(mock):
    mock.faults = [status(503), status(503, after=0.6)]
    assert mock.run(retry_seconds=0.5).ids == [7, 8, 9]


def test_a_request_that_always_fails_is_given_up_though_others_pass(mock, monkeypatch):
    monkeypatch.setattr(connection, "_RENEWALS", 2)
    mock.faults = [status(500)] * 99
    with pytest.raises(RunError, match="has not answered"):
        mock.run(retry_seconds=0.2)


def test_first_contact_waits_as_long_as_asked(mock, monkeypatch):
    with pytest.raises(UserError, match=r"within 0\.1 s \(ConnectError"):
        asyncio.run(mock.teacher(retry_seconds=0.1).connect(PROBE, 2))

    async def late():
        teacher, clock = mock.teacher(retry_seconds=600), time.monotonic
        connecting = asyncio.create_task(teacher.connect(PROBE, 2))
        while not teacher._connection.failures:
            await asyncio.sleep(0.01)
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 20)
        while teacher._connection.failures < 3 and not connecting.done():
            await asyncio.sleep(0.01)
        async with mock.listening():
            await connecting
            await teacher.close()
        return teacher.context

    assert asyncio.run(late()) == 98


def test_a_frozen_server_is_told_from_a_slow_one(mock, monkeypatch):
    async def slow(request):
        await asyncio.sleep(1.2)
        return await events([3])(request)

    async def work(teacher):
        monkeypatch.setattr(connection, "_QUIET_SECONDS", 0.2)
        assert (await teacher.generate([1], Sampling(3))).ids == [3]
        mock.always = status(200, after=60)
        await teacher.generate([1], Sampling(3))

    mock.faults = [slow]
    with pytest.raises(RunError, match="ReadTimeout"):
        mock.run(work, retry_seconds=0)


@pytest.mark.parametrize("change", [{"name": "other"}, {"logprob": -3.5}], ids=str)
@pytest.mark.parametrize("unseen", [False, True], ids=["in use", "while idle"])
def test_a_server_that_comes_back_with_another_model(mock, monkeypatch, change, unseen):
    async def work(teacher):
        vars(mock).update(change)
        if unseen:
            monkeypatch.setattr(openai_client, "_RESTART_SECONDS", 0)
        await teacher.generate([1], Sampling(3))

    mock.faults = [] if unseen else [status(502)]
    with pytest.raises(RunError, match="another model"):
        mock.run(work)


def test_a_server_that_cannot_score_serves_only_methods_without_scores(mock):
    mock.scores = False
    with pytest.raises(UserError, match="cannot score a prompt"):
        mock.run()
    assert mock.run(top_k=0).ids == [7, 8, 9]


def test_a_403_is_not_called_a_wrong_key(mock):
    mock.always = status(403, "<h1>Blocked by policy</h1>")
    with pytest.raises(UserError, match=r"403: .*Blocked by policy.*proxy"):
        mock.run()


@pytest.mark.parametrize(
    ("url", "sent"),
    [
        ("http://127.0.0.1:8000", True),
        ("http://[::1]:8000", True),
        ("http://localhost", True),
        ("https://api.openai.com/v1", True),
        ("http://api.openai.com/v1", False),
        ("https://teacher.example", False),
        ("http://localhost.example", False),
    ],
)
def test_where_openais_key_may_go(url, sent):
    assert ("OPENAI_API_KEY" in connection._key_names(httpx.URL(url), None)) == sent


def test_openais_key_is_kept_from_other_hosts_unless_asked_for(mock, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "secret")
    mock.run()
    assert mock.keys == {"Bearer secret"}

    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(connection, "is_loopback", lambda _: False)  # as if it were elsewhere
    mock.keys.clear()
    mock.run(api_key_env="OPENAI_API_KEY")
    assert mock.keys == {"Bearer secret"}
    mock.keys, mock.always = set(), status(401)
    with pytest.raises(UserError, match=r"Set VLLM_API_KEY.*teacher\.api_key_env=OPENAI_API_KEY"):
        mock.run()
    assert mock.keys == {None}
