"""`motab-train serve` on loopback, through the real command."""

import asyncio
import contextlib
import math
import shutil
import signal
import socket
from pathlib import Path

import httpx
import msgspec
import psutil
import pytest

import kills
import oracle
import support
import warm
from motab_train.commands import serve
from motab_train.commands.cli import main
from motab_train.engines.backend import Sampling
from motab_train.engines.calls import ROUTE
from motab_train.errors import RunError
from scored import assert_right, assert_targets, tokens
from servers import KEY, Server

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(toy_teacher, tmp_path_factory):
    server = Server(toy_teacher, tmp_path_factory.mktemp("server") / "log")
    server.start()
    yield server
    server.kill()


@pytest.fixture
def http(server):
    headers = {"Authorization": f"Bearer {KEY}"}
    with httpx.Client(base_url=server.url.removesuffix("/v1"), headers=headers, timeout=60) as http:
        yield http


def test_windows_read_no_prefix_twice_and_bring_targets(server, caplog):
    ids, windows = tokens(0, 200), [[5, 6, 64], [64, 100, 131], [131, 200], [5, 200]]

    async def ask():
        async with server.teacher(target_k=32) as teacher:
            return [await teacher.score(ids[: window[-1]], window, 20, 32) for window in windows]

    found = asyncio.run(ask())
    for offsets, scores in zip(windows, found, strict=True):
        assert_right(server.model, ids[: offsets[-1]], offsets, scores)
        assert_targets(server.model, ids[: offsets[-1]], offsets[0], scores.targets, 32)
        assert scores.prefilled < offsets[-1] - offsets[0] + 32  # a block
    assert "plain vLLM server" not in caplog.text


def test_two_runs_at_once_get_what_each_gets_alone(server):
    async def run(seed):
        prompts = [tokens(1, 40) + tokens(seed + i, 5) for i in range(12)]  # the openings agree
        sampling = Sampling(20, 1.0, seed=seed, stop_text="7", target_k=4)
        async with server.teacher(max_concurrency=2) as teacher:

            async def one(prompt):
                written = await teacher.generate(prompt, sampling)
                ids = prompt + written.ids
                return ids, written, await teacher.score(ids, [3, 45, len(ids)], 20)

            return await asyncio.gather(*map(one, prompts))

    alone = [asyncio.run(run(seed)) for seed in (100, 200)]
    for first, second in zip(alone, support.together(map(run, (100, 200))), strict=True):
        assert [ids for ids, _, _ in first] == [ids for ids, _, _ in second]
        for ids, written, scores in second:
            assert_targets(server.model, ids, 45, written.targets, 4)
            assert_right(server.model, ids, [3, 45, len(ids)], scores)


def test_it_is_vllms_server_on_loopback_and_every_route_wants_the_key(server, http):
    request = {"model": server.model, "prompt": tokens(2, 9), "max_tokens": 3, "temperature": 0}
    request |= {"return_token_ids": True, "vllm_xargs": {"motab_order": 1, "motab_targets": "x"}}
    reply = http.post("/v1/completions", json=request).json()
    assert reply["choices"][0]["token_ids"][0] == next(oracle.greedy(server.model, tokens(2, 9)))

    paths = {ROUTE, *http.get("/openapi.json").json()["paths"]} - {"/health"}
    assert {"/invocations", "/tokenize", "/v1/completions"} < paths
    del http.headers["Authorization"]
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert {http.post(path, json=request, headers=headers).status_code for path in paths} == {
            401
        }
    assert http.get("/health").is_success and KEY not in server.log.read_text()

    family = [server.process, *server.process.children(recursive=True)]
    listening = [c for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


@pytest.mark.parametrize("key", ["", " ", KEY])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "localhost", "0.0.0.0", "::", "", "node"])
def test_only_loopback_is_served_without_a_key(host, key, monkeypatch, capsys):
    def stop_before_any_socket(*_):
        raise RunError("accepted")

    monkeypatch.setattr(serve, "served_spec", stop_before_any_socket)
    monkeypatch.setattr(serve, "_bind", stop_before_any_socket)
    monkeypatch.setenv("VLLM_API_KEY", key)
    main(["serve", "--recipe", "toy", "--host", host])
    is_safe = key == KEY or host in ("127.0.0.1", "::1", "localhost")
    assert ("accepted" if is_safe else "Set VLLM_API_KEY") in capsys.readouterr().err


def test_bad_requests_get_a_4xx_and_the_server_lives_on(server, http):
    described = http.get(ROUTE).json()
    score = {"type": "Score", "ids": [1, 2, 3], "offsets": [1, 3], "top_k": 20, "target_k": 0}
    long = [1] * (described["context"] + 1)

    def post(*calls, model=described["model"]):
        return http.post(ROUTE, content=msgspec.msgpack.encode({"model": model, "calls": calls}))

    def write(ids=(1, 2), **changes):
        return {"type": "Generate", "ids": ids, "sampling": {"max_tokens": 2} | changes}

    for call in (
        *(score | {"ids": ids} for ids in ([], [1, 2, 10**6], [-1, 2, 3], [1, 2**63, 3], "text")),
        *(score | {"offsets": at} for at in ([], [3], [0, 3], [1, 1, 3], [1, 4], [-2, 3])),
        *(score | {name: k} for name in ("top_k", "target_k") for k in (-1, 129)),
        score | {"ids": long, "offsets": [1, len(long)]},
        score | {"type": "Other"},
        score | {"top_k": 0},
        *(write(ids) for ids in ([], [10**6], long[1:])),
        *(write(temperature=t) for t in (-1.0, math.nan, math.inf, 1e300)),
        *(write(top_p=p) for p in (0.0, math.nan)),
        *(write(max_tokens=n) for n in (0, 2**63)),
        *(write(seed=2**64 - 1), write(stop_ids=[-1]), write(stop_text=""), write(target_k=129)),
    ):
        assert post(write(target_k=2), call).status_code == 400, call
    assert post().status_code == post(*[score] * 257).status_code == 400
    assert "another release of motab-train" in post({"type": "Top", "ids": [1, 2]}).text
    assert post(score, model="another").status_code == 409
    for path in (ROUTE, "/v1/completions"):
        headers = {"Content-Type": "application/json"}
        assert http.post(path, content=b"\xc1{", headers=headers).is_client_error
        for body in (bytes(17 * 2**20), iter([bytes(2**20)] * 17)):  # with a length, and without
            assert http.post(path, content=body, headers=headers).status_code == 413
    reply = post(score)
    assert reply.is_success and msgspec.msgpack.decode(reply.content[8:])[:2] == [0, None]


def test_a_port_in_use_is_refused_before_loading(toy_teacher, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert main(["serve", "--recipe", "toy", "--port", port]) == 2
    assert "--port" in capsys.readouterr().err


@pytest.mark.long
def test_a_run_matches_the_local_teacher_across_a_restart(server, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    folder = tmp_path / "run"
    job = kills.Job(
        folder, 1, f"teacher.url={server.url}", f"teacher.model={server.model}", "rounds=1"
    )
    job.wait_for(kills.PHASES["synthesis 1"][0])
    children = server.process.children(recursive=True)
    server.process.kill()
    assert not psutil.wait_procs(children, timeout=30)[1]  # its engine frees the memory
    server.start()
    assert job.process.wait(600) == 0, job.output.read_text()
    assert "retrying" in job.output.read_text()
    found, local = (
        support.lines(f / "round_01/trajectories.jsonl") for f in (folder, unbroken(1)[0])
    )
    assert [t["token_ids"] for t in found] == [t["token_ids"] for t in local]
    for trajectory in found:
        oracle.assert_scores_match(server.model, trajectory)


@pytest.mark.long
def test_another_model_under_the_same_name_is_noticed(server, tmp_path):
    from safetensors.torch import save_file

    other = shutil.copytree(server.model, tmp_path / "other")
    weights = support.weights(other)
    weights["model.norm.weight"] *= 1.001
    save_file(weights, other / "model.safetensors", {"format": "pt"})
    replacement = Server(str(other), server.log)
    replacement.port, replacement.url = server.port, server.url

    async def ask():
        async with server.teacher() as teacher:
            server.process.terminate()
            assert server.process.wait(60) == 0
            replacement.start(f"teacher.served_name={server.model}")
            with pytest.raises(RunError, match="another model"):
                await teacher.score([1, 2, 3], [1, 3], 20)

    try:
        asyncio.run(ask())
        for child in replacement.process.children():
            child.kill()
        assert replacement.process.wait(60) == 1 and "engine has died" in server.log.read_text()
    finally:
        if hasattr(replacement, "process"):
            replacement.kill()


@pytest.mark.long
@pytest.mark.parametrize("plain", [False, True])
def test_a_run_knows_its_server_by_what_it_computes(tiny, tmp_path, plain):
    served = shutil.copytree(warm.TINY / "teacher", tmp_path / "served")
    server = Server(str(served), tmp_path / "log")
    keys = {"teacher.url": server.url, "teacher.model": served, "student.temperature": 1}
    keys |= {"teacher.prompt": "{question}{attempt}", "loss.kind": "jsd"}
    keys |= {"stages": "[{rounds: 1, method: sft}, {rounds: 1, method: opd}]"}
    try:
        server.start("max_length=48", "student.model=" + str(served), plain=plain, key="")
        tiny(keys | {"train.keep_checkpoints": 9, "synthesis.pass_rate": "[0, 1]"})
        server.kill()
        shutil.copy(warm.TINY / "student/model.safetensors", served)
        server.start("max_length=48", "student.model=" + str(served), plain=plain, key="")
        keys |= {"synthesis.pass_rate": "[0, 1]"}
        longer = keys | {"stages": keys["stages"][:-1] + ", {rounds: 1, method: opd}]"}
        assert "teacher.model: " in tiny(longer, status=2)
        shutil.rmtree(tmp_path / "run/round_02")  # as if it had stopped in that round
        assert "stage 2, teacher.model: " in tiny(keys, status=2)
    finally:
        server.kill()


@pytest.mark.long
def test_a_small_cache_is_not_read_again_and_again(toy_student, toy_teacher, tmp_path):
    server = Server(toy_teacher, tmp_path / "log")
    keys = [f"teacher.url={server.url}", f"teacher.model={toy_teacher}", "motab.gamma0=0"]
    keys += ["data.limit=256", "synthesis.max_in_flight=256", "synthesis.first_window=8"]
    try:
        server.start("teacher.kv_cache_gib=0.004")
        support.run(
            "synthesize", "--recipe=toy", *keys, f"output_dir={tmp_path}/run", VLLM_API_KEY=KEY
        )
    finally:
        server.kill()
    [row] = support.lines(tmp_path / "run/metrics.jsonl")
    ample = support.synthesize(support.toy_recipe(*keys[2:]), support.toy_questions(256))
    least = sum(t.tokens["teacher_prefill"] for t in ample)
    print(f"read {row['synthesis/teacher_prefill_tokens'] / least:.2f}x an ample cache's tokens")
    assert row["synthesis/teacher_prefill_tokens"] <= 1.1 * least


@pytest.mark.long
def test_a_failed_worker_ends_the_server_and_leaves_no_shared_memory(toy_teacher, tmp_path):
    before = set(Path("/dev/shm").iterdir())
    server = Server(toy_teacher, tmp_path / "log")
    planted = f"{support.ROOT}/tests/planted:{support.environment()['PYTHONPATH']}"

    async def ask():
        async with server.teacher(retry_seconds=0) as teacher:
            family = server.process.children(recursive=True)
            max(family, key=lambda process: process.pid).send_signal(signal.SIGUSR2)
            await asyncio.sleep(1)
            with pytest.raises(RunError):
                await asyncio.wait_for(teacher.score([1, 2, 3], [1, 3], 20), 30)
            return family

    try:
        server.start("teacher.tensor_parallel_size=2", PYTHONPATH=planted)
        family = asyncio.run(ask())
        assert server.process.wait(20) == 1 and "out of memory" in server.log.read_text()
        kills.assert_gone(family, 5)
    finally:
        server.kill()
    assert not {path for path in Path("/dev/shm").iterdir() if is_unused(path)} - before


def is_unused(path):
    """Another test's processes may have files there too."""
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if any(part.path == str(path) for part in process.memory_maps()):
                return False
    return path.exists()


@pytest.mark.parametrize(("gpus", "used"), [(3, 2), (5, 4), (6, 4), (7, 4), (8, 8)])
def test_serve_uses_as_many_gpus_as_divide_the_heads(gpus, used, monkeypatch):
    from motab_train.config.recipe import load_recipe
    from motab_train.planning import Machine

    monkeypatch.setattr("torch.cuda.device_count", lambda: gpus)
    monkeypatch.setattr(serve, "this_machine", lambda _: Machine(gpus, 1, 80 * 2**30, True))
    monkeypatch.setattr(serve, "model_folder", str)
    assert serve.served_spec(load_recipe("qwen3_4b_limo")).tensor_parallel_size == used
