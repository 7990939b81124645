"""vLLM's server and engine, with our route and our guard added."""

import asyncio
import dataclasses
import logging
import socket
from collections.abc import AsyncIterator, Awaitable
from typing import Any

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.datastructures import Headers
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send
from vllm.entrypoints.launchers.api_server.app_state import init_app_state
from vllm.entrypoints.launchers.app import build_app
from vllm.entrypoints.launchers.cli_args import make_arg_parser
from vllm.entrypoints.launchers.launcher import serve_http
from vllm.entrypoints.serve.middleware.authenticate import AuthenticationMiddleware
from vllm.exceptions import VLLMClientError
from vllm.utils.argparse_utils import FlexibleArgumentParser
from vllm.utils.system_utils import set_ulimit

from motab_train.engines import _calls
from motab_train.engines._served_engine import ServedEngine
from motab_train.engines.backend import EngineSpec
from motab_train.engines.reference import PROBE_TEXT, check_scorer
from motab_train.errors import RunError
from motab_train.store._digests import digest, weights_digest

log = logging.getLogger(__name__)
MAX_BODY_BYTES = 16 * 2**20


class _Guard(AuthenticationMiddleware):
    """vLLM's own guards some prefixes, and leaves open such routes as /invocations."""

    def __call__(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        free = scope["type"] == "lifespan" or scope["path"] == "/health"
        if free or self.verify_token(Headers(scope=scope)):
            return self.app(scope, receive, send)
        return _refusal(401, "Unauthorized")(scope, receive, send)


def _refusal(status: int, message: object) -> Response:
    return JSONResponse({"error": {"message": str(message), "code": status}}, status)


def _frame(index: int, task: "asyncio.Task[Any]") -> bytes:
    error = task.exception()
    reason = error and f"{type(error).__name__}: {error}"
    data = msgspec.msgpack.encode((index, reason, None if error else task.result()))
    return len(data).to_bytes(8, "little") + data


class _Answers(StreamingResponse):
    """Streams each call's answer as it comes. If the client goes, the calls are cancelled."""

    def __init__(self, engine: ServedEngine, calls: list[_calls.Call]) -> None:
        self._engine = engine
        self._tasks = {asyncio.create_task(engine.answer(call)): i for i, call in enumerate(calls)}
        # The header keeps nginx from holding frames back.
        super().__init__(self._frames(), 200, {"X-Accel-Buffering": "no"}, _calls.MEDIA_TYPE)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await asyncio.sleep(0)  # every call is checked before it first waits
            errors = [task.exception() for task in self._tasks if task.done()]
            if bad := [e for e in errors if isinstance(e, ValueError | VLLMClientError)]:
                await _refusal(400, bad[0])(scope, receive, send)
            else:
                await super().__call__(scope, receive, send)
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _frames(self) -> AsyncIterator[bytes]:
        waiting = set(self._tasks)
        while waiting:
            done, waiting = await asyncio.wait(
                waiting, timeout=_calls.PULSE_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                await self._engine.pulse()
            yield b"".join(_frame(self._tasks[task], task) for task in done) or bytes(8)


def _add_route(app: FastAPI, engine: ServedEngine, description: _calls.Description) -> None:
    async def handle(request: Request) -> Response:
        if request.method != "POST":
            return JSONResponse(msgspec.to_builtins(description))
        try:
            batch = msgspec.msgpack.decode(await request.body(), type=_calls.Batch)
        except (msgspec.DecodeError, UnicodeError, RecursionError, ClientDisconnect) as error:
            return _refusal(400, error)
        if batch.model != description.model:
            return _refusal(409, "This server has another model.")
        return _Answers(engine, batch.calls)

    app.add_route(_calls.ROUTE, handle, ["GET", "POST"])


async def run(spec: EngineSpec, name: str, listener: socket.socket, key: str) -> None:
    set_ulimit()
    engine = ServedEngine(spec, name)
    try:
        await engine.start()
        probe = engine.llm.get_tokenizer().encode(PROBE_TEXT, add_special_tokens=False)
        gap = await check_scorer(engine, probe)
        model = digest(weights_digest(spec.model), spec.dtype)

        args = make_arg_parser(FlexibleArgumentParser()).parse_args([])
        for field in dataclasses.fields(engine.arguments):
            setattr(args, field.name, getattr(engine.arguments, field.name))
        args.allowed_origins = []  # or any web page could use a server without a key
        tasks = await engine.llm.get_supported_tasks()
        app = build_app(args, tasks, engine.llm.model_config)
        _add_route(app, engine, _calls.Description(engine.context, probe, model))
        app.middleware_stack = None  # vLLM has built it already; this has it built again
        app.add_middleware(RequestBodyLimitMiddleware, max_body_size=MAX_BODY_BYTES)
        if key:
            app.add_middleware(_Guard, tokens=[key])
        await init_app_state(engine.llm, app.state, args, tasks)

        host, port = listener.getsockname()[:2]
        listener.listen()
        log.info(
            "Serving %s at http://%s:%d. Its fused scorer (%s) is within %.1e of vLLM's own.",
            *(name, f"[{host}]" if ":" in host else host, port, engine.scoring_backend, gap),
        )
        stopping = await serve_http(app, listener, host=host, port=port, access_log=False)
    finally:
        engine.llm.shutdown()
    await stopping
    if stopping.__name__ == "dummy_shutdown":  # the server has ended without a signal
        raise RunError("vLLM's engine has died. Its own account is above.")
