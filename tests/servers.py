"""Real servers on loopback: `motab-train serve`, and a plain vLLM server."""

import contextlib
import subprocess
import sys
import time

import httpx
import psutil
import pytest

import support
from motab_train.config.settings import TeacherSettings
from motab_train.engines.reference import PROBE_TEXT
from motab_train.engines.remote import RemoteTeacher

KEY = "key-that-must-not-be-written"


class Server:
    def __init__(self, model, log):
        self.port = support.free_port()
        self.model, self.log, self.url = model, log, f"http://127.0.0.1:{self.port}/v1"

    def start(self, *overrides, plain=False, key=KEY, **variables):
        env = support.environment(VLLM_API_KEY=key, **variables)
        command = [*support.program(), "serve", "--recipe", "toy", "--port", str(self.port)]
        command += [f"teacher.model={self.model}", *overrides]
        if plain:
            command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server"]
            command += ["--model", self.model, "--host", "127.0.0.1", "--port", str(self.port)]
            command += ["--dtype", "float32", "--enforce-eager"]
            env |= {"VLLM_CPU_KVCACHE_SPACE": "1", "TORCH_COMPILE_DISABLE": "1"}
        with self.log.open("a") as log:
            self.process = psutil.Popen(command, env=env, stdout=log, stderr=subprocess.STDOUT)
        while self.process.poll() is None:
            try:
                return httpx.get(f"{self.url}/models")
            except httpx.TransportError:
                time.sleep(0.3)
        raise AssertionError(self.log.read_text())

    def kill(self):
        if self.process.poll() is None:
            for process in [self.process, *self.process.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()

    @contextlib.asynccontextmanager
    async def teacher(self, top_k=20, target_k=0, vocabulary=None, **settings):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("VLLM_API_KEY", KEY)
            teacher = RemoteTeacher(TeacherSettings(url=self.url, **settings), self.model)
        try:
            probe = support.chat(self.model).encode(PROBE_TEXT)
            await teacher.connect(probe, top_k, target_k, vocabulary)
            yield teacher
        finally:
            await teacher.close()
