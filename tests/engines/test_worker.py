"""The fused scorer inside real vLLM engines, against plain transformers."""

import asyncio
import stat
from contextlib import closing

import pytest

import oracle
import support
from motab_train.engines.backend import Sampling
from motab_train.engines.reference import check_scorer
from motab_train.engines.teacher_process import TeacherClient, TeacherProcess
from motab_train.errors import RunError
from scored import assert_right, assert_targets, tokens

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return support.tiny_qwen(tmp_path_factory.mktemp("teacher"))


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
        preempted.extend(request.sampling_params.extra_args)
        return preempt(request, *args, **kwargs)

    monkeypatch.setattr(scheduler, "_preempt_request", spy)
    monkeypatch.setattr(scheduler, "scheduler_reserve_full_isl", False, raising=False)
    engine.llm.model_executor.driver_worker.motab_scorer.slab_rows = 7
    offsets, texts = [2, 50, 51, 130, 220], [tokens(seed, 220) for seed in range(10, 13)]
    prompts, sampling = [tokens(seed, 30) for seed in range(3)], Sampling(90, 1.0, target_k=4)
    writers = [engine.generate(prompt, sampling) for prompt in prompts]
    results = support.together([*writers, *(engine.score(ids, offsets, 20, 5) for ids in texts)])
    assert {"motab_order", "motab_targets"} <= set(preempted)
    for prompt, written in zip(prompts, results, strict=False):
        assert_targets(model, prompt + written.ids, 30, written.targets, 4)
    for ids, scores in zip(texts, results[3:], strict=True):
        assert_right(model, ids, offsets, scores)
        assert_targets(model, ids, 2, scores.targets, 5)


def test_targets_are_raw_and_each_request_gets_its_own(model):
    engine, prompt, ids = support.engine(model), tokens(20, 130), tokens(21, 120)
    stops = tuple(range(0, 330, 10))
    samplings = [
        Sampling(40, 0.6, 0.8, seed=1, target_k=20),
        Sampling(40, 0.6, 0.8, seed=1),
        Sampling(200, 1.0, seed=2, stop_ids=stops, target_k=3),
        Sampling(200, 1.0, seed=3, stop_text="e", target_k=3),
    ]
    scoring = [engine.score(ids, [9, 60, 120], 20, k) for k in (0, 7, 32)]
    results = support.together([*(engine.generate(prompt, s) for s in samplings), *scoring])
    soft, hard, stopped, cut, plain, *scores = results
    assert soft.ids == hard.ids and hard.targets is plain.targets is None
    assert stopped.ids[-1] in stops and len(cut.ids) < 200
    for written, k in ((soft, 20), (stopped, 3), (cut, 3)):
        assert_targets(model, prompt + written.ids, 130, written.targets, k)
    for found, k in zip(scores, (7, 32), strict=True):
        assert_right(model, ids, [9, 60, 120], found)
        assert_targets(model, ids, 9, found.targets, k)


def test_a_cancelled_request_leaves_nothing_in_the_worker(model):
    engine = support.engine(model)
    kept = engine.llm.model_executor.driver_worker.motab_sampler.targets

    async def cancel():
        task = asyncio.create_task(engine.generate([1, 2], Sampling(400, target_k=2)))
        while not kept:
            await asyncio.sleep(0)
        task.cancel()
        await engine.generate([1, 2], Sampling(2))

    asyncio.run(cancel())
    assert not kept


def test_ids_beyond_the_tokenizer_are_scored_and_never_sampled(tmp_path):
    model = support.tiny_qwen(tmp_path, vocab_size=1024)  # two thirds of it are padding
    engine, known, prompt = support.engine(model), len(oracle.tokenizer(model)), tokens(22, 20)
    samplings = [Sampling(40, temperature, 0.9, seed=1, target_k=20) for temperature in (0.0, 1.0)]
    greedy, sampled = support.together(engine.generate(prompt, s) for s in samplings)
    rows = oracle.logprobs(model, prompt + greedy.ids)[19:-1]
    assert rows.argmax(1).max() >= known > max(sampled.ids)
    assert greedy.ids == rows[:, :known].argmax(1).tolist()
    ids = prompt + sampled.ids
    assert_targets(model, ids, 20, sampled.targets, 20)
    assert_right(model, ids, [20, 30, 60], asyncio.run(engine.score(ids, [20, 30, 60], 20)))
    with pytest.raises(ValueError, match="token id must be from 0 to 1023"):
        asyncio.run(engine.score([1, 1024], [1, 2], 20))


@pytest.mark.long
def test_targets_under_speculation(tmp_path, monkeypatch):
    from motab_train.engines.engine import Engine

    model = support.tiny_qwen(tmp_path, only=4)  # it repeats itself, but not always
    drafts = {"method": "ngram", "num_speculative_tokens": 3, "prompt_lookup_max": 2}
    engine = Engine(support.spec(model, arguments={"speculative_config": drafts}))
    scheduler, accepted = engine.llm.engine_core.engine_core.scheduler, set()

    def count(stats, num_draft_tokens, num_accepted_tokens, **_):
        accepted.add(num_accepted_tokens)

    monkeypatch.setattr(scheduler, "make_spec_decoding_stats", count)
    prompts = [tokens(seed, 20 + 30 * seed) for seed in range(6)]
    samplings = [Sampling(160, 0.1 * (i % 2), seed=i, target_k=i) for i in range(6)]
    results = support.together(map(engine.generate, prompts, samplings))
    assert accepted == {0, 1, 2, 3}
    for k in range(1, 6):
        assert_targets(model, prompts[k] + results[k].ids, len(prompts[k]), results[k].targets, k)


def test_an_engine_starts_in_a_process_that_has_imported_numba(model):
    import numba  # noqa: F401

    from motab_train.engines.engine import Engine

    ids = tokens(3, 20)
    result = asyncio.run(Engine(support.spec(model)).generate(ids, Sampling(1, 0)))
    assert list(result.ids) == [oracle.logprobs(model, ids)[-1].argmax().item()]


def test_a_seed_gives_the_same_text_however_the_prompt_is_prefilled(model):
    engine, prompt = support.engine(model), tokens(4, 130)
    cold, warm, other = (
        asyncio.run(engine.generate(prompt, Sampling(30, 1.0, seed=seed))) for seed in (7, 7, 8)
    )
    assert cold.prefilled > 48 > warm.prefilled
    assert cold.ids == warm.ids != other.ids


def test_the_start_up_check_notices_a_wrong_scorer(model, monkeypatch):
    from motab_train.engines import worker

    engine, ids = support.engine(model), tokens(5, 60)
    assert asyncio.run(check_scorer(engine, ids)) < 1e-4
    real = worker.score_chunk
    monkeypatch.setattr(worker, "score_chunk", lambda x, *a, **k: real(x / 0.9, *a, **k))
    with pytest.raises(RunError, match="cannot be trusted"):
        asyncio.run(check_scorer(engine, ids))

    def wrong_ids(*args, top, **options):
        real(*args, top=top, **options)
        if top:
            top[0].add_(1)

    monkeypatch.setattr(worker, "score_chunk", wrong_ids)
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
        await client.sleep()
        with pytest.raises(RunError, match="sleeping engine"):
            await client.score(ids, offsets, 20)
        await client.wake()
        written = await client.generate(ids, Sampling(4, target_k=3))
        return client.scoring_backend, written, await client.score(ids, offsets, 20, 3)

    with closing(TeacherProcess(tmp_path / "teacher.log")) as process:
        process.load(support.spec(model, **changes))
        used, written, scores = asyncio.run(ask(process))
        assert stat.S_IMODE(process.socket.parent.stat().st_mode) == 0o700
    assert used == backend
    assert_right(model, ids, offsets, scores)
    assert_targets(model, ids, 30, scores.targets, 3)
    assert_targets(model, ids + written.ids, 70, written.targets, 3)
    assert not process.socket.parent.exists()


def test_the_top_p_of_cpu_engines_keeps_the_tokens_that_vllm_keeps():
    import torch
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

    from motab_train.engines.worker import _top_p

    logits = 4 * torch.randn(64, 500, generator=torch.Generator().manual_seed(0))
    logits[:, -7:] = -torch.inf
    p = torch.tensor([1e-9, 0.5, 0.95, 1.0]).repeat(16)
    expected = apply_top_k_top_p_pytorch(logits.clone(), None, p)
    assert torch.equal(_top_p(logits, None, p), expected)
