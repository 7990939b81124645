import json
import re
import subprocess
import sys
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest
from huggingface_hub import errors

from motab_train.config.recipe import load_recipe, recipe_names
from motab_train.errors import UserError
from motab_train.planning import Machine, check_access, make_plan
from motab_train.planning.models import KNOWN, model_shape
from motab_train.planning.timing import estimate

KIB, GIB = 2**10, 2**30
NODE = Machine(8, 1, 79 * GIB, cuda=True)
LAPTOP = Machine(2, 1, int(7.6 * GIB), cuda=False)
GPU_RECIPES = [name for name in recipe_names() if name.startswith(("qwen", "llama"))]
PAPER_RECIPES = [name for name in GPU_RECIPES if name != "qwen3_4b_self_feedback"]
AWAKE = ("synthesis.sleep_between_turns=false", "train.offload=none")

GPT2 = dict(model_type="gpt2", n_embd=768, n_layer=12, n_head=12, n_positions=1024)
GPT2 |= dict(vocab_size=50257, n_inner=None)
TINY = dict(model_type="qwen3", hidden_size=64, num_hidden_layers=2, intermediate_size=128)
TINY |= dict(num_attention_heads=4, num_key_value_heads=2, head_dim=32, vocab_size=100)
TINY |= dict(max_position_embeddings=40960, tie_word_embeddings=True)
MOE = TINY | dict(model_type="qwen3_moe", num_experts=8, num_experts_per_tok=2)
MOE |= dict(moe_intermediate_size=48, tie_word_embeddings=False)


@pytest.fixture(autouse=True)
def hub(monkeypatch):
    """Stands in for the hub. Asking it fails the test, unless the test has set an answer."""
    fake = SimpleNamespace(answer=None)

    def download(name, filename, revision=None):
        if fake.answer is None:
            pytest.fail(f"the hub was asked for {name}")
        if isinstance(fake.answer, Exception):
            raise fake.answer
        return fake.answer / filename

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return fake


@pytest.fixture
def folder(tmp_path):
    def write(config, name="model"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "config.json").write_text(json.dumps(config))
        return tmp_path / name

    return write


def plan(*overrides, machine=NODE, recipe="qwen3_4b_limo", **options):
    return make_plan(load_recipe(recipe, overrides), machine, **options)


def both(model):
    return f"student.model={model}", f"teacher.model={model}"


def http_error(kind):
    return kind("refused", response=SimpleNamespace(headers={}, request=None))


@pytest.mark.parametrize(
    "config", [*KNOWN.values(), GPT2, TINY, MOE], ids=[*KNOWN, "gpt2", "tiny", "moe"]
)
def test_parameters_equal_those_that_transformers_builds(config, folder):
    import torch
    from transformers import AutoConfig, AutoModelForCausalLM

    path = folder({key: value for key, value in config.items() if key != "quantization_config"})
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(path))
    assert model_shape(str(path), "student.model").parameters == model.num_parameters()


@pytest.mark.parametrize(
    "name, billions, kv_kib",
    [
        ("Qwen/Qwen3-32B", 32.8, 256),
        ("Qwen/Qwen3-8B", 8.2, 144),
        ("Qwen/Qwen3-4B", 4.0, 144),
        ("Qwen/Qwen3-4B-Instruct-2507", 4.0, 144),
        ("Qwen/Qwen3-1.7B", 1.7, 112),
        ("Qwen/Qwen2.5-7B-Instruct", 7.6, 56),
        ("meta-llama/Llama-3.2-3B-Instruct", 3.2, 112),
        ("openai/gpt-oss-120b", 116.8, 72),
    ],
)
def test_the_table_gives_the_published_sizes(name, billions, kv_kib):
    shape = model_shape(name, "teacher.model")
    assert round(shape.parameters / 1e9, 1) == billions
    assert shape.kv_bytes_per_token(2) == kv_kib * KIB


def test_gpt_oss_is_sparse_quantised_and_half_windowed():
    shape = model_shape("openai/gpt-oss-120b", "teacher.model")
    # Published: 5.1B. The idle experts' biases, 0.04B, are counted as active here.
    assert shape.active_parameters == pytest.approx(5.1e9, rel=0.02)
    assert 60.8 < shape.weight_bytes(2) / GIB < 60.8 * 1.1  # the checkpoint, and padding
    assert shape.attended(1000) == (1000 + 128) / 2


def test_kv_heads_are_repeated_over_more_workers_than_heads():
    shape = model_shape("Qwen/Qwen3-32B", "teacher.model")
    assert shape.kv_bytes_per_token(2, tp=8) == shape.kv_bytes_per_token(2, tp=16) == 32 * KIB


def test_nested_and_remote_code_configs_are_read(folder):
    plain = model_shape(str(folder(TINY)), "student.model")
    nested = folder({"model_type": "wrapper", "text_config": TINY}, "nested")
    assert model_shape(str(nested), "student.model") == plain
    remote = folder(TINY | {"model_type": "new", "auto_map": {"AutoConfig": "a.B"}}, "remote")
    assert model_shape(str(remote), "student.model").kv_bytes_per_token(4) == 2 * 2 * 2 * 32 * 4


@pytest.mark.parametrize("config", [[], {}, TINY | {"hidden_size": "wide"}])
def test_a_config_of_something_else_is_a_user_error(config, folder):
    with pytest.raises(UserError, match=r"teacher\.model: the config\.json"):
        model_shape(str(folder(config)), "teacher.model")


def test_other_names_come_from_the_hub(hub, folder):
    hub.answer = folder(GPT2)
    assert model_shape("openai-community/gpt2", "teacher.model").parameters == 124_439_808


@pytest.mark.parametrize("name", ["./gone", "/gone/away", "runs/gone", "a/b/c", "~/gone", ""])
@pytest.mark.parametrize("call", [model_shape, check_access])
def test_a_path_is_never_sent_to_the_hub(call, name, tmp_path, monkeypatch):
    (tmp_path / "runs").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=r"student\.model"):
        call(name, "student.model")


def test_a_wrong_folder_is_pointed_to_the_model_near_it(folder, tmp_path):
    final = folder(TINY, "final")
    for name in (tmp_path / "finl", tmp_path):
        with pytest.raises(UserError, match=f"Did you mean '{final}'"):
            model_shape(str(name), "student.model")


@pytest.mark.parametrize(
    "error, message",
    [
        (http_error(errors.RepositoryNotFoundError), "spelling.*Did you mean 'Qwen/Qwen3-32B'"),
        (http_error(errors.GatedRepoError), "gated.*hf auth login"),
        (http_error(errors.RemoteEntryNotFoundError), "no config.json"),
        (errors.LocalEntryNotFoundError("offline"), "not in the cache.*HF_HUB_OFFLINE"),
    ],
)
@pytest.mark.parametrize("call", [model_shape, check_access])
def test_hub_failures_name_the_key_and_the_fix(call, error, message, hub):
    hub.answer = error
    with pytest.raises(UserError, match=f"teacher.model: .*{message}"):
        call("Qwen/Qwen3-32", "teacher.model")


def test_access_is_checked_for_models_in_the_table_too(hub):
    hub.answer = http_error(errors.GatedRepoError)
    with pytest.raises(UserError, match="gated"):
        check_access("meta-llama/Llama-3.2-3B-Instruct", "student.model")


def test_a_folder_needs_weights(folder):
    path = folder(TINY)
    with pytest.raises(UserError, match="no weights"):
        check_access(str(path), "student.model")
    (path / "model.safetensors").touch()
    check_access(str(path), "student.model")


@pytest.mark.parametrize("name", PAPER_RECIPES)
def test_the_papers_recipes_fit_eight_gpus(name):
    result = plan(recipe=name)
    assert result.problems == ()
    assert result.max_length == 32768
    assert result.teacher_kv_tokens > result.teacher_context >= 40960


def test_self_distillation_with_feedback_fits_eight_gpus():
    result = plan(recipe="qwen3_4b_self_feedback")
    assert result.problems == ()
    assert result.teacher_kv_tokens > result.teacher_context >= 2 * result.max_length


@pytest.mark.parametrize("name", PAPER_RECIPES)
def test_the_papers_recipes_share_its_budget_and_benchmarks(name):
    recipe = load_recipe(name)
    passes = sum(1 + min(earlier, recipe.train.replay) for earlier in range(recipe.rounds))
    assert passes * recipe.train.epochs == (10 if recipe.method == "opd" else 6)
    assert recipe.eval.benchmarks == ["aime24", "aime25", "math500", "gpqa_diamond", "ifeval"]
    assert "\\boxed{}" in recipe.data.prompt


def test_engines_that_are_awake_together_against_a_hand_calculation():
    result = plan(*AWAKE)
    assert (result.dtype, result.teacher_tp, result.teachers_per_node) == ("bfloat16", 8, 1)
    synthesis = result.memory["synthesis"]
    assert synthesis["ZeRO-3 state"] == 4_022_468_096 * 18 // 8
    assert synthesis["student engine weights"] == 4_022_468_096 * 2
    assert synthesis["teacher weights"] == 32_762_123_264 * 2 // 8
    assert synthesis["scoring workspace"] == (2 + 1) * 1766 * 151_936 * 2
    assert 0.91 * NODE.memory < sum(synthesis.values()) <= 0.92 * NODE.memory
    students = 8 * result.student_kv_bytes / (32768 * 144 * KIB)
    teacher = 8 * result.teacher_kv_bytes / (32768 * 256 * KIB)
    assert students == pytest.approx(teacher, rel=0.01)


def test_engines_sleep_through_training_only_on_a_gpu():
    engines = {"teacher weights", "teacher KV cache", "student engine weights", "student KV cache"}
    assert not engines & plan().memory["training"].keys()
    assert engines & plan().memory["weight sync"].keys() == {"student engine weights"}
    assert engines <= plan(machine=LAPTOP).memory["training"].keys()


def test_zero_state_is_sharded_over_every_node():
    result = plan(machine=Machine(8, 2, 79 * GIB, cuda=True))
    assert result.memory["training"]["ZeRO-3 state"] == 4_022_468_096 * 18 // 16


def test_what_does_not_run_leaves_room_for_the_student():
    remote = plan("teacher.url=http://localhost:8000", "teacher.model=served-elsewhere")
    for result in (remote, plan(teacher=False)):
        assert (result.teacher_kv_bytes, result.teachers_per_node) == (0, 0)
        assert result.student_kv_bytes > 3 * plan(*AWAKE).student_kv_bytes
    untrained = plan(*AWAKE, training=False)
    assert list(untrained.memory) == ["synthesis"]
    assert untrained.student_kv_bytes > plan(*AWAKE).student_kv_bytes


@pytest.mark.parametrize(
    "teacher, gpus, placement",
    [("Qwen3-32B", 6, (2, 3)), ("Qwen3-32B", 3, (1, 3)), ("Qwen2.5-7B-Instruct", 8, (4, 2))],
)
def test_the_default_tensor_parallel_size_suits_heads_and_gpus(teacher, gpus, placement):
    result = plan(
        f"teacher.model=Qwen/{teacher}",
        "teacher.gpus=0",
        machine=Machine(gpus, 1, 79 * GIB, cuda=True),
    )
    assert (result.teacher_tp, result.teachers_per_node) == placement


@pytest.mark.parametrize("size, reason", [(3, "64 heads"), (16, "8 GPUs")])
def test_a_bad_tensor_parallel_size_lists_the_good_ones(size, reason):
    with pytest.raises(UserError, match=f"{reason}.*1, 2, 4, 8"):
        plan(f"teacher.tensor_parallel_size={size}")


def test_a_cpu_teacher_may_have_more_workers_than_there_are_ranks(folder):
    one_rank = Machine(1, 1, 8 * GIB, cuda=False)
    result = plan(*both(folder(TINY)), "teacher.tensor_parallel_size=2", machine=one_rank)
    assert (result.teacher_tp, result.teachers_per_node, result.dtype) == (2, 1, "float32")


def test_only_the_default_max_length_is_lowered(folder):
    models = both(folder(GPT2))
    result = plan(*models)
    assert (result.max_length, result.teacher_context) == (1024, 1024)
    assert "1,024" in result.notes[0]
    with pytest.raises(UserError, match="max_length=1024"):
        plan(*models, "max_length=2048")


def test_the_teacher_has_room_for_its_own_prompt():
    assert plan("max_length=1000").teacher_context == 2024
    assert plan("max_length=8000").teacher_context == 10000
    assert plan("max_length=50000").teacher_context == 40960
    assert plan(recipe="qwen3_4b_self").teacher_context == 65536


def test_a_given_cache_size_is_kept_and_checked():
    result = plan(*AWAKE, "student.kv_cache_gib=5")
    assert result.fits and result.student_kv_bytes == 5 * GIB
    assert result.teacher_kv_bytes > plan(*AWAKE).teacher_kv_bytes
    assert "student.kv_cache_gib cannot hold" in plan("student.kv_cache_gib=4").problems[0]
    assert "teacher.kv_cache_gib=null" in plan("teacher.kv_cache_gib=70").problems[-1]


@pytest.mark.parametrize("length", [900, 1300, 5000])
def test_the_cache_size_that_a_refusal_names_is_the_least_that_passes(length):
    def problems(size):
        return plan(f"max_length={length}", f"student.kv_cache_gib={size}").problems

    size = float(re.search(r"needs ([\d.]+) GiB", problems(0.001)[0])[1])
    assert not problems(size) and problems(size - 0.01)


def test_cpu_caches_follow_the_trajectories_in_flight_up_to_a_limit(folder):
    models, per_token = both(folder(TINY)), 2 * 2 * 2 * 32 * 4
    host = Machine(2, 1, 64 * GIB, cuda=False)
    small = plan(*models, "max_length=256", "synthesis.max_in_flight=16", machine=host)
    assert small.student_kv_bytes == 20 * 256 * per_token
    assert small.teacher_kv_bytes == 2 * 20 * 256 * per_token
    long = plan(*models, machine=host)
    assert long.student_kv_bytes == long.teacher_kv_bytes == 2 * GIB
    large = plan(machine=Machine(1, 1, 1024 * GIB, cuda=False))
    assert large.student_kv_bytes == (32768 + 512) * 288 * KIB


def test_small_runs_fit_a_laptop(folder):
    student, teacher = folder(GPT2 | {"n_layer": 6}, "student"), folder(GPT2, "teacher")
    models = f"student.model={student}", f"teacher.model={teacher}"
    gpt2 = plan(*models, recipe="gpt2_math", machine=LAPTOP)
    assert gpt2.fits and "RAM is short" in gpt2.notes[0]
    assert plan(*both(folder(TINY | {"vocab_size": 151936})), machine=LAPTOP).fits


def test_without_a_gpu_the_headline_recipe_says_what_it_needs():
    result = plan(machine=LAPTOP)
    assert not result.fits
    assert "2 x 80 GB GPUs" in result.problems[0] and "--recipe toy" in result.problems[0]
    assert plan(machine=Machine(2, 1, 79 * GIB, cuda=True)).fits
    assert not plan(machine=Machine(1, 1, 79 * GIB, cuda=True)).fits


def test_each_suggested_change_is_enough():
    off = "train.gradient_checkpointing=false"
    problems = plan(off).problems
    assert problems[0].startswith("Training needs") and "activations" in problems[0]
    on, shared, shorter = problems[-1].partition(": ")[2].rstrip(".").split("; ")
    assert plan(on).fits and plan(off, shared).fits and plan(off, shorter).fits


def test_time_against_a_hand_calculation():
    """Log-normal lengths, drawn here, where the plan takes quantiles."""
    lengths = np.minimum(32768, np.random.default_rng(0).lognormal(np.log(13107), 0.7, 100_000))
    seconds, _ = estimate(plan("method=rft", teacher=False).job, 1000, 10**9, 0)
    forward = (2 * 4.0225e9 * lengths + 2 * 36 * 4096 * lengths**2).mean()
    assert seconds["training"] == pytest.approx(2 * 1000 * 4 * forward / 8 / 125e12, rel=0.02)
    moved = (2 * 4.0225e9 / 125 * lengths + 144 * KIB * lengths**2 / 2).mean()
    assert seconds["student writing"] == pytest.approx(1000 * moved / 8 / 1.2e12, rel=0.02)


def test_the_text_labels_its_estimate_and_gives_the_host_ram():
    text = plan().render()
    assert "per 1,000 trajectories" in text and "an estimate" in text and "TFLOP/s" in text
    assert "68.0 GiB for the sleeping teacher" in text
    assert "for 4,000 trajectories" in plan().render(800)
    assert "student writing" not in plan(recipe="qwen3_4b_limo_sft").render()
    assert "--recipe toy" in plan(machine=LAPTOP).render()


def test_planning_imports_no_heavy_library():
    script = """
import sys
from motab_train.planning import Machine, make_plan
from motab_train.config.recipe import load_recipe
make_plan(load_recipe("qwen3_4b_limo"), Machine(8, 1, 2**37, True)).render()
print(sorted({"torch", "transformers", "huggingface_hub"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
