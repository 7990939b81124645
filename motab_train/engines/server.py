"""The inside of `motab-train serve`: vLLM's server, with our route and a key on every route."""

import asyncio
import dataclasses
import logging
import math
import socket
from collections.abc import AsyncIterator, Awaitable
from pathlib import Path

import msgspec
import psutil
from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.datastructures import Headers
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send
from vllm import EngineArgs, RequestOutput, SamplingParams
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

from motab_train.engines import calls
from motab_train.engines.backend import EngineSpec, Generation, Sampling, Scores
from motab_train.engines.engine import (
    BaseEngine,
    Finished,
    TokenPrompt,
    check_range,
    engine_arguments,
    prepare_device,
)
from motab_train.engines.environment import resume_garbage_collection
from motab_train.engines.reference import PROBE_TEXT, check_scorer
from motab_train.engines.worker import Result, limit_cache_hits
from motab_train.errors import RunError
from motab_train.store.digests import digest, settings_digest, weights_digest

log = logging.getLogger(__name__)

_MAX_BODY_BYTES = 16 * 2**20
_PULSE_SECONDS = 5  # without an answer, after which an empty frame says that the engine is alive


async def run(spec: EngineSpec, name: str, listener: socket.socket, key: str) -> None:
    """Loads the model, checks its scorer, and serves until a signal."""
    set_ulimit()
    engine = _ServedEngine(spec, name)
    shared_files: set[Path] = set()
    try:
        await engine.start()
        probe = engine.llm.get_tokenizer().encode(PROBE_TEXT, add_special_tokens=False)
        gap = await check_scorer(engine, probe)
        weights = weights_digest(spec.model)
        settings = settings_digest(spec.model), spec.arguments, spec.dtype, engine.context
        capacity = engine.llm.vllm_config.cache_config.kv_cache_size_tokens
        model = digest(weights, *settings)
        description = calls.Description(engine.context, probe, model, weights, capacity)
        app = await _application(engine, description, key)
        shared_files = _shared_memory_of_workers()

        host, port = listener.getsockname()[:2]
        listener.listen()
        log.info(
            "Serving %s at http://%s:%d. Its fused scorer (%s) is within %.1e of vLLM's scores.",
            name,
            f"[{host}]" if ":" in host else host,
            port,
            engine.scoring_backend,
            gap,
        )
        shutdown = await serve_http(app, listener, host=host, port=port, access_log=False)
    finally:
        engine.llm.shutdown()
        for file in shared_files:  # a worker that has failed leaves its own
            file.unlink(missing_ok=True)
    await shutdown
    if shutdown.__name__ == "dummy_shutdown":  # the server has ended without a signal
        raise RunError("vLLM's engine has died. Its own account is above.")


def _shared_memory_of_workers() -> set[Path]:
    """The files in /dev/shm that this server's processes have made."""
    server = psutil.Process()
    paths = {part.path for child in server.children(recursive=True) for part in child.memory_maps()}
    files = [Path(path) for path in paths if path.startswith("/dev/shm/")]
    # By name, since a driver may map one that it shares with every program on the machine.
    return {
        file for file in files if file.name.startswith(("psm_", "nccl-")) or "cpushm" in file.name
    }


def served_arguments(spec: EngineSpec, name: str, cuda: bool) -> EngineArgs:
    arguments = engine_arguments(spec, cuda, in_rank=False)
    arguments.served_model_name = [name]
    arguments.scheduler_cls = f"{__name__}.{ScoringScheduler.__name__}"
    arguments.enable_sleep_mode = False
    return arguments


class ScoringScheduler(Scheduler):
    """A server's scheduler is in another process, where vLLM imports this class by its name."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        limit_cache_hits(self.kv_cache_manager)


class _ServedEngine(BaseEngine):
    """vLLM's asynchronous engine, which our route shares with vLLM's own routes."""

    def __init__(self, spec: EngineSpec, name: str) -> None:
        self.arguments = served_arguments(spec, name, cuda=prepare_device())
        config = self.arguments.create_engine_config()
        self.llm = AsyncLLM.from_vllm_config(config, disable_log_stats=True)
        super().__init__(spec, self.llm.model_config.get_vocab_size())
        resume_garbage_collection()
        self._keys_to_fetch: list[str] = []
        self._next_fetch: asyncio.Task[dict[str, Result | None]] | None = None

    async def start(self) -> None:
        backends = await self.llm.collective_rpc(
            "install_scorer", args=(self.spec.scoring_backend,)
        )
        self.scoring_backend = backends[0]
        if self.spec.tensor_parallel_size > 1:
            await self.llm.collective_rpc("end_on_failure")
        await self.llm.get_supported_tasks()  # it is kept, so that no later request waits for it

    async def answer(self, call: calls.Call) -> Generation | Scores:
        """Anyone may have sent the call. What is wrong with it is raised before any wait."""
        check_range("The number of ids", len(call.ids), 1, self.context)
        if isinstance(call, calls.Generate):
            check_range("The room for new tokens", self.context - len(call.ids), 1, self.context)
            _check_sampling(call.sampling)
        return await calls.answer(self, call)

    async def pulse(self) -> None:
        """Returns once the engine is between two steps."""
        await asyncio.shield(self._fetch())

    async def submit(self, key: str, prompt: TokenPrompt, params: SamplingParams) -> Finished:
        try:
            outputs: list[RequestOutput] = [
                output async for output in self.llm.generate(prompt, params, key)
            ]
        finally:  # after a cancellation too, or the worker would keep the result for ever
            fetch = self._fetch(key) if params.extra_args else None
        if fetch is None:
            return Finished(outputs[-1], None)
        results = await asyncio.shield(fetch)
        return Finished(outputs[-1], results[key])

    def _fetch(self, *keys: str) -> asyncio.Task[dict[str, Result | None]]:
        """The requests that finish in one step share one trip to the worker."""
        self._keys_to_fetch += keys
        if self._next_fetch is None:
            self._next_fetch = asyncio.create_task(self._fetch_now())
        return self._next_fetch

    async def _fetch_now(self) -> dict[str, Result | None]:
        keys, self._keys_to_fetch = self._keys_to_fetch, []
        self._next_fetch = None
        by_worker = await self.llm.collective_rpc("take_results", args=(keys,))
        return dict(zip(keys, by_worker[0], strict=True))


def _check_sampling(sampling: Sampling) -> None:
    check_range("max_tokens", sampling.max_tokens, 1, 2**31)
    check_range("seed", sampling.seed or 0, 0, 2**63 - 1)
    check_range("The number of stop ids", len(sampling.stop_ids), 0, 1024)
    check_range("The stop text's length", len(sampling.stop_text or ""), 0, 1024)
    for stop in sampling.stop_ids:
        check_range("A stop id", stop, 0, 2**31)
    if not (math.isfinite(sampling.temperature) and 0 < sampling.top_p <= 1):
        raise ValueError("temperature must be finite, and top_p above 0 and at most 1.")


async def _application(engine: _ServedEngine, description: calls.Description, key: str) -> FastAPI:
    args = make_arg_parser(FlexibleArgumentParser()).parse_args([])
    for field in dataclasses.fields(engine.arguments):
        setattr(args, field.name, getattr(engine.arguments, field.name))
    args.allowed_origins = []  # or any web page could use a server without a key
    tasks = await engine.llm.get_supported_tasks()
    app = build_app(args, tasks, engine.llm.model_config)
    _add_route(app, engine, description)
    app.middleware_stack = None  # vLLM has built it already; this has it built again
    app.add_middleware(RequestBodyLimitMiddleware, max_body_size=_MAX_BODY_BYTES)
    if key:
        app.add_middleware(_RequireKey, tokens=[key])
    await init_app_state(engine.llm, app.state, args, tasks)
    return app


def _add_route(app: FastAPI, engine: _ServedEngine, description: calls.Description) -> None:
    async def handle(request: Request) -> Response:
        if request.method != "POST":
            return JSONResponse(msgspec.to_builtins(description))
        try:
            batch = msgspec.msgpack.decode(await request.body(), type=calls.Batch)
        except msgspec.ValidationError as error:
            return _refusal(
                400,
                f"This server cannot read the call ({error}). If the run has another release of "
                "motab-train, use the same one for both.",
            )
        except (msgspec.DecodeError, UnicodeError, RecursionError, ClientDisconnect) as error:
            return _refusal(400, str(error))
        if batch.model != description.model:
            return _refusal(409, "This server has another model.")
        return _Answers(engine, batch.calls)

    app.add_route(calls.ROUTE, handle, ["GET", "POST"])


class _Answers(StreamingResponse):
    """Streams each call's answer as it comes. If the client goes, the calls are cancelled."""

    def __init__(self, engine: _ServedEngine, batch: list[calls.Call]) -> None:
        self._engine = engine
        self._numbers = {
            asyncio.create_task(engine.answer(call)): number for number, call in enumerate(batch)
        }
        headers = {"X-Accel-Buffering": "no"}  # or nginx would hold frames back
        super().__init__(self._frames(), 200, headers, calls.MEDIA_TYPE)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await asyncio.sleep(0)  # every call is checked before it first waits
            errors = [task.exception() for task in self._numbers if task.done()]
            invalid = [error for error in errors if isinstance(error, ValueError | VLLMClientError)]
            if invalid:
                await _refusal(400, str(invalid[0]))(scope, receive, send)
            else:
                await super().__call__(scope, receive, send)
        finally:
            for task in self._numbers:
                task.cancel()
            await asyncio.gather(*self._numbers, return_exceptions=True)

    async def _frames(self) -> AsyncIterator[bytes]:
        waiting = set(self._numbers)
        while waiting:
            done, waiting = await asyncio.wait(
                waiting, timeout=_PULSE_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            if done:
                yield b"".join(self._frame(task) for task in done)
            else:
                await self._engine.pulse()
                yield bytes(calls.HEADER_BYTES)

    def _frame(self, task: asyncio.Task[Generation | Scores]) -> bytes:
        error = task.exception()
        if error is not None:
            return calls.error_frame(self._numbers[task], error)
        return calls.result_frame(self._numbers[task], task.result())


class _RequireKey(AuthenticationMiddleware):
    """vLLM's own guards some prefixes, and leaves open such routes as /invocations."""

    def __call__(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        needs_no_key = scope["type"] == "lifespan" or scope["path"] == "/health"
        if needs_no_key or self.verify_token(Headers(scope=scope)):
            return self.app(scope, receive, send)
        return _refusal(401, "Unauthorized")(scope, receive, send)


def _refusal(status: int, message: str) -> Response:
    return JSONResponse({"error": {"message": message, "code": status}}, status)
