"""A teacher on a real, stock vLLM server on loopback."""

import asyncio
import subprocess
import sys
import time

import httpx
import psutil
import pytest

import kills
import oracle
import support
from motab_train.config.settings import TeacherSettings
from motab_train.engines.reference import PROBE_TEXT
from motab_train.engines.remote import RemoteTeacher
from motab_train.errors import UserError

pytestmark = pytest.mark.slow
KEY = "key-that-must-not-be-written"


class Server:
    def __init__(self, model, log):
        self.port = support.free_port()
        self.model, self.log, self.url = model, log, f"http://127.0.0.1:{self.port}/v1"

    def start(self):
        command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server"]
        command += ["--model", self.model, "--host", "127.0.0.1", "--port", str(self.port)]
        command += ["--dtype", "float32", "--enforce-eager"]
        env = support.environment(
            VLLM_API_KEY=KEY, VLLM_CPU_KVCACHE_SPACE="1", TORCH_COMPILE_DISABLE="1"
        )
        with self.log.open("a") as log:
            self.process = psutil.Popen(command, env=env, stdout=log, stderr=subprocess.STDOUT)
        while self.process.poll() is None:
            try:
                return httpx.get(f"{self.url}/models")
            except httpx.TransportError:
                time.sleep(0.3)
        raise AssertionError(self.log.read_text())

    def kill(self):
        for process in [*self.process.children(recursive=True), self.process]:
            process.kill()
        self.process.wait()


@pytest.fixture(scope="module")
def server(toy_teacher, tmp_path_factory):
    server = Server(toy_teacher, tmp_path_factory.mktemp("server") / "log")
    server.start()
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


@pytest.mark.long
def test_a_run_matches_the_local_teacher_across_a_restart(server, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    folder = tmp_path / "run"
    changes = (f"teacher.url={server.url}", f"teacher.model={server.model}", "wandb.mode=offline")
    job = kills.Job(folder, 1, *changes, "rounds=1", "teacher.max_concurrency=4")
    job.wait_for(kills.PHASES["synthesis 1"][0])
    assert not job.members()["teacher"]
    server.kill()
    server.start()
    assert job.process.wait(600) == 0, job.output.read_text()
    assert "retrying" in job.output.read_text()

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
