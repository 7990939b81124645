"""The fused scorer inside real vLLM engines, against plain transformers."""

import asyncio
import itertools
import math
import random
import stat
from contextlib import closing

import numpy as np
import pytest

import oracle
import support
from motab_train.engines.backend import Sampling
from motab_train.engines.reference import check_scorer
from motab_train.engines.teacher_client import TeacherClient
from motab_train.engines.teacher_process import TeacherProcess
from motab_train.errors import RunError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return support.tiny_qwen(tmp_path_factory.mktemp("teacher"))


def tokens(seed, count):
    return random.Random(seed).choices(range(330), k=count)


def assert_right(model, ids, offsets, scores):
    expected = oracle.scores(model, ids, list(itertools.pairwise(offsets)))
    assert scores.logprobs == pytest.approx([math.log(v) for v, _ in expected], abs=1e-3)
    assert scores.entropies == pytest.approx([h for _, h in expected], abs=1e-3)


def test_windows_that_end_on_and_around_block_and_chunk_edges(model):
    engine, ids = support.engine(model), tokens(0, 400)  # blocks of 32, chunks of 48
    windows = [[5, 6, 31], [31, 32], [32, 33], [33, 47, 48, 49, 64], [64, 65], [65, 200, 400]]
    for offsets in windows:
        scores = asyncio.run(engine.score(ids[: offsets[-1]], offsets, 20))
        assert_right(model, ids[: offsets[-1]], offsets, scores)
        assert scores.prefilled < offsets[-1] - offsets[0] + 32  # the rest came from the cache


def test_siblings_with_the_same_opening_get_their_own_rows(model):
    engine, opening = support.engine(model), tokens(1, 150)
    siblings = [opening + tokens(seed, 20) for seed in range(4)]
    offsets = [40, 70, 140, 160, 170]
    for _ in range(2):  # the second time, every block is in the cache
        results = support.together(engine.score(ids, offsets, 20) for ids in siblings)
        for ids, scores in zip(siblings, results, strict=True):
            assert_right(model, ids, offsets, scores)


def test_rows_that_the_cache_swallowed_are_an_error(model, monkeypatch):
    engine, ids = support.engine(model), tokens(2, 100)
    asyncio.run(engine.score(ids, [3, 100], 20))
    manager = engine.llm.engine_core.engine_core.scheduler.kv_cache_manager
    monkeypatch.delattr(manager, "get_computed_blocks")  # leaves vLLM's own method
    with pytest.raises(RunError, match="skipped rows"):
        asyncio.run(engine.score(ids, [3, 100], 20))


def test_scores_survive_preemption_and_small_slabs(model, monkeypatch):
    engine = support.engine(model, context=256, kv_cache_bytes=330 * 1024)  # ten blocks
    scheduler, preempted = engine.llm.engine_core.engine_core.scheduler, []
    preempt = scheduler._preempt_request

    def spy(request, *args, **kwargs):
        preempted.append(bool(request.sampling_params.extra_args))
        return preempt(request, *args, **kwargs)

    monkeypatch.setattr(scheduler, "_preempt_request", spy)
    monkeypatch.setattr(scheduler, "scheduler_reserve_full_isl", False, raising=False)
    engine.llm.model_executor.driver_worker.motab_scorer.slab_rows = 7
    offsets, texts = [2, 50, 51, 130, 220], [tokens(seed, 220) for seed in range(10, 13)]
    writers = [engine.generate(tokens(seed, 30), Sampling(90, 1.0, seed=1)) for seed in range(2)]
    results = support.together([*writers, *(engine.score(ids, offsets, 20) for ids in texts)])
    assert any(preempted)
    for ids, scores in zip(texts, results[2:], strict=True):
        assert_right(model, ids, offsets, scores)


def test_top_tokens_are_the_teachers_renormalised(model):
    ids = tokens(3, 120)
    top = asyncio.run(support.engine(model).top_tokens(ids, 20, 32))
    values, expected = oracle.logprobs(model, ids)[19:-1].topk(32)
    assert (np.frombuffer(top.ids, np.int32).reshape(100, 32) == expected.numpy()).mean() > 0.999
    found = np.frombuffer(top.logprobs, np.float32).reshape(100, 32)
    assert found == pytest.approx(values.log_softmax(-1).numpy(), abs=1e-3)


def test_a_seed_gives_the_same_text_however_the_prompt_is_prefilled(model):
    engine, prompt = support.engine(model), tokens(4, 130)
    cold, warm, other = (
        asyncio.run(engine.generate(prompt, Sampling(30, 1.0, seed=seed))) for seed in (7, 7, 8)
    )
    assert cold.prefilled > 48 > warm.prefilled
    assert cold.ids == warm.ids != other.ids


def test_the_start_up_check_notices_a_wrong_scorer(model, monkeypatch):
    from motab_train.engines import scorer

    engine, ids = support.engine(model), tokens(5, 60)
    assert asyncio.run(check_scorer(engine, ids)) < 1e-4
    real = scorer.score_chunk
    monkeypatch.setattr(scorer, "score_chunk", lambda x, *a, **k: real(x / 0.9, *a, **k))
    with pytest.raises(RunError, match="cannot be trusted"):
        asyncio.run(check_scorer(engine, ids))


@pytest.mark.parametrize(
    ("changes", "backend"),
    [
        ({"scoring_backend": "triton"}, "triton"),
        pytest.param({"tensor_parallel_size": 2}, "torch", marks=pytest.mark.long),
    ],
    ids=["triton", "tensor-parallel"],
)
def test_through_the_teachers_process(model, tmp_path, monkeypatch, changes, backend):
    if backend == "triton":
        monkeypatch.setenv("TRITON_INTERPRET", "1")
    ids, offsets = tokens(6, 70), [30, 31, 55, 70]

    async def ask(process):
        client = TeacherClient(process.wait_for_socket(), process.log)
        await client.connect()
        await client.call("sleep")
        with pytest.raises(RunError, match="sleeping engine"):
            await client.score(ids, offsets, 20)
        await client.call("wake")
        return client.scoring_backend, await client.score(ids, offsets, 20)

    with closing(TeacherProcess(tmp_path / "teacher.log")) as process:
        process.load(support.spec(model, **changes))
        used, scores = asyncio.run(ask(process))
        assert stat.S_IMODE(process.socket.parent.stat().st_mode) == 0o700
    assert used == backend
    assert_right(model, ids, offsets, scores)
    assert not process.socket.parent.exists()
