"""vLLM's server and engine, with our route and our guard added."""

import asyncio
import dataclasses
import logging
import math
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
from vllm import SamplingParams
from vllm.entrypoints.launchers.api_server.app_state import init_app_state
from vllm.entrypoints.launchers.app import build_app
from vllm.entrypoints.launchers.cli_args import make_arg_parser
from vllm.entrypoints.launchers.launcher import serve_http
from vllm.entrypoints.serve.middleware.authenticate import AuthenticationMiddleware
from vllm.exceptions import VLLMClientError
from vllm.utils.argparse_utils import FlexibleArgumentParser
from vllm.utils.system_utils import set_ulimit
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.engine.async_llm import AsyncLLM

from motab_kernels import MAX_TOP_K
from motab_train.engines import connection
from motab_train.engines.backend import EngineSpec, Generation, Sampling, Scores, TopTokens
from motab_train.engines.engine import Requests, check_range, engine_arguments, prepare_device
from motab_train.engines.environment import resume_garbage_collection
from motab_train.engines.reference import PROBE_TEXT, check_scorer
from motab_train.engines.worker import limit_cache_hits
from motab_train.errors import RunError
from motab_train.store.digests import digest, weights_digest

log = logging.getLogger(__name__)


class ScoringScheduler(Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        limit_cache_hits(self.kv_cache_manager)


def served_arguments(spec: EngineSpec, name: str, cuda: bool) -> Any:
    arguments = engine_arguments(spec, cuda, in_rank=False)
    arguments.served_model_name = [name]
    arguments.scheduler_cls = f"{__name__}.{ScoringScheduler.__name__}"
    arguments.enable_sleep_mode = False
    return arguments


class ServedEngine(Requests):
    def __init__(self, spec: EngineSpec, name: str) -> None:
        self.arguments = served_arguments(spec, name, cuda=prepare_device())
        config = self.arguments.create_engine_config()
        self.llm = AsyncLLM.from_vllm_config(config, disable_log_stats=True)
        super().__init__(spec, self.llm.model_config.get_vocab_size())
        resume_garbage_collection()
        self._wanted: list[str] = []
        self._fetch: asyncio.Task[dict[str, Any]] | None = None

    async def start(self) -> None:
        self.scoring_backend = await self._call("install_scorer", self.spec.scoring_backend)
        await self.llm.get_supported_tasks()  # it is kept, so that no later request waits for it

    async def answer(self, call: connection.Call) -> Generation | Scores | TopTokens:
        """What is wrong with a call is raised before anything is awaited."""
        check_range("The number of ids", len(call.ids), 1, self.context)
        match call:
            case connection.Generate(ids, sampling):
                self._check(sampling, room=self.context - len(ids))
                return await self.generate(ids, sampling)
            case connection.Score(ids, offsets, top_k, target_k):
                return await self.score(ids, offsets, top_k, target_k)
            case connection.Top(ids, start, top_k):
                check_range("top_k", top_k, 1, MAX_TOP_K)
                return await self.top_tokens(ids, start, top_k)

    async def pulse(self) -> None:
        """Returns once the engine is between two steps."""
        await asyncio.shield(self._take())

    def _check(self, sampling: Sampling, room: int) -> None:
        check_range("The room for new tokens", room, 1, self.context)
        check_range("max_tokens", sampling.max_tokens, 1, 2**31)
        check_range("seed", sampling.seed or 0, 0, 2**63 - 1)
        check_range("The number of stop ids", len(sampling.stop_ids), 0, 1024)
        check_range("The stop text's length", len(sampling.stop_text or ""), 0, 1024)
        for stop in sampling.stop_ids:
            check_range("A stop id", stop, 0, 2**31)
        if not (math.isfinite(sampling.temperature) and 0 < sampling.top_p <= 1):
            raise ValueError("temperature must be finite, and top_p above 0 and at most 1.")

    async def _run(self, key: str, prompt: Any, params: SamplingParams) -> tuple[Any, Any]:
        try:
            *_, output = [output async for output in self.llm.generate(prompt, params, key)]
        finally:  # after a cancellation too, or the worker would keep it for ever
            found = self._take(key) if params.extra_args else None
        return output, (await asyncio.shield(found))[key] if found else None

    def _take(self, *keys: str) -> "asyncio.Task[dict[str, Any]]":
        """The requests that finish in one step share one trip to the worker."""

        async def fetch() -> dict[str, Any]:
            wanted, self._wanted, self._fetch = self._wanted, [], None
            return dict(zip(wanted, await self._call("take_scores", wanted), strict=True))

        self._wanted += keys
        self._fetch = self._fetch or asyncio.create_task(fetch())
        return self._fetch

    async def _call(self, method: str, *args: Any) -> Any:
        return (await self.llm.collective_rpc(method, args=args))[0]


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

    def __init__(self, engine: ServedEngine, calls: list[connection.Call]) -> None:
        self._engine = engine
        self._tasks = {asyncio.create_task(engine.answer(call)): i for i, call in enumerate(calls)}
        # The header keeps nginx from holding frames back.
        super().__init__(self._frames(), 200, {"X-Accel-Buffering": "no"}, connection.MEDIA_TYPE)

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
                waiting, timeout=connection.PULSE_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                await self._engine.pulse()
            yield b"".join(_frame(self._tasks[task], task) for task in done) or bytes(8)


def _add_route(app: FastAPI, engine: ServedEngine, description: connection.Description) -> None:
    async def handle(request: Request) -> Response:
        if request.method != "POST":
            return JSONResponse(msgspec.to_builtins(description))
        try:
            batch = msgspec.msgpack.decode(await request.body(), type=connection.Batch)
        except (msgspec.DecodeError, UnicodeError, RecursionError, ClientDisconnect) as error:
            return _refusal(400, error)
        if batch.model != description.model:
            return _refusal(409, "This server has another model.")
        return _Answers(engine, batch.calls)

    app.add_route(connection.ROUTE, handle, ["GET", "POST"])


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
        _add_route(app, engine, connection.Description(engine.context, probe, model))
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
