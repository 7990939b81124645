"""The checks and settings that a first run on GPUs depends on, as far as a CPU can show them."""

import os
import shutil
from types import SimpleNamespace

import pytest

import support
from motab_train.commands.cli import main
from motab_train.config.recipe import from_overrides, load_recipe
from motab_train.engines.environment import set_rank_environment, teacher_environment
from motab_train.engines.teacher_process import root_cause
from motab_train.errors import UserError
from motab_train.planning import Machine, make_plan
from motab_train.run import resources
from motab_train.store.run_dir import RunDir
from motab_train.utils import machine

GIB = 2**30


def job(*overrides, nodes=1):
    return make_plan(load_recipe("qwen3_4b_limo", overrides), Machine(8, nodes, 80 * GIB, True)).job


def free(monkeypatch, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=size))


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        ("3:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000"}),
        ("0::/not/mounted/here", {"memory.max": "1000"}),
    ],
)
def test_the_memory_limit_is_the_control_groups(tmp_path, listing, files):
    named = {"proc/self/cgroup": listing} | {f"sys/fs/cgroup/{n}": t for n, t in files.items()}
    for name, text in named.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.memory_limit(tmp_path) == 1000


def test_the_run_and_the_downloads_must_fit_their_disk_together(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    free(monkeypatch, 180 * GIB)
    resources.check_disk(job(), RunDir(tmp_path / "run"))
    free(monkeypatch, 150 * GIB)
    with pytest.raises(UserError, match=r"173\.4 GiB .*Qwen3-32B \(HF_HOME\).*output_dir"):
        resources.check_disk(job(), RunDir(tmp_path / "run"))


@pytest.mark.slow
def test_a_full_disk_stops_the_command_before_it_writes(tmp_path, monkeypatch, capsys, toy_student):
    free(monkeypatch, 1000)
    assert main(support.small(tmp_path / "run", "teacher.model=self")) == 2
    assert "on a disk that has" in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_dockers_default_shared_memory_is_refused(monkeypatch):
    free(monkeypatch, 64 * 2**20)
    with pytest.raises(UserError, match="--shm-size"):
        resources.check_shared_memory(job())


@pytest.mark.parametrize("old", [0, 1])
def test_a_gpu_without_bfloat16_is_refused_first(tmp_path, monkeypatch, capsys, old):
    import torch

    for name, answer in dict(is_available=True, device_count=2, get_device_name="Tesla T4").items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(
        torch.cuda, "get_device_capability", lambda n: (7, 5) if n == old else (8, 0)
    )
    assert main(["--recipe", "one_gpu", "teacher.gpus=1", f"output_dir={tmp_path / 'run'}"]) == 2
    assert f"GPU {old} (Tesla T4) has compute capability 7.5" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_the_environments_own_tools_are_found_without_activating_it(monkeypatch):
    monkeypatch.setenv("PATH", "/nowhere")
    set_rank_environment()
    assert shutil.which("ninja")


def test_ranks_on_the_teachers_gpus_leave_and_the_others_close_up(monkeypatch):
    split, ranks = job("teacher.gpus=2", nodes=2), []
    for rank in range(16):
        for name, value in dict(RANK=rank, WORLD_SIZE=16, LOCAL_WORLD_SIZE=8).items():
            monkeypatch.setenv(name, str(value))
        if resources.keep_rank(split):
            ranks.append((rank, int(os.environ["RANK"]), os.environ["WORLD_SIZE"]))
    kept = [*range(6), *range(8, 14)]
    assert ranks == [(old, new, "12") for new, old in enumerate(kept)]


def test_teachers_get_their_own_compile_cache_and_no_expandable_segments(monkeypatch):
    monkeypatch.setenv("PYTORCH_CUDA_ALLOC_CONF", "max_split_size_mb:64,expandable_segments:True")
    set_rank_environment()
    first, second = (teacher_environment(os.environ, range(n, n + 1), f"t{n}") for n in (0, 1))
    assert first["VLLM_CACHE_ROOT"] != second["VLLM_CACHE_ROOT"]
    assert first["PYTORCH_CUDA_ALLOC_CONF"] == "max_split_size_mb:64,expandable_segments:False"


def test_a_failed_start_quotes_the_workers_error():
    prefix = "(Worker_TP1 pid=7) ERROR 01-02 03:04:05 [multiproc_executor.py:9] "
    lines = ["Traceback (most recent call last):", "  File ...", "torch.OutOfMemoryError: 2 GiB"]
    log = "".join(f"{prefix}{line}\n" for line in lines) + "Exception: See stack trace.\n"
    assert root_cause(log) == "torch.OutOfMemoryError: 2 GiB"
    assert root_cause("Traceback\nValueError: no such model\n") == "ValueError: no such model"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("teacher.engine_args.async_scheduling=true", "async_scheduling cannot be set"),
        ("student.engine_args={worker-extension-cls: a.B}", "worker_extension_cls cannot"),
        ("teacher.engine_args.max_model_len=9", "`max_length` sets it"),
        ("teacher.engine_args.speculative_config.model=Qwen/Qwen3-0.6B", "draft model"),
        (
            "teacher.engine_args.speculative_config={method: ngram, num_speculative_tokens: x}",
            "whole",
        ),
        ("student.engine_args.quantization=fp8", "quantization cannot be set"),
    ],
)
def test_engine_arguments_that_would_spoil_the_scores_are_refused_by_name(override, message):
    with pytest.raises(UserError, match=message):
        from_overrides([override])


@pytest.mark.slow
def test_engine_arguments_win_over_ours(toy_student, monkeypatch):
    import torch

    from motab_train.engines.engine import engine_arguments

    def arguments(**own):
        return engine_arguments(support.spec(toy_student, arguments=own), True, False)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: (10, 0))
    assert arguments().attention_backend == "TRITON_ATTN"
    own = arguments(attention_backend="FLASHINFER", compilation_config={"cudagraph_mode": "NONE"})
    assert own.attention_backend == "FLASHINFER"
    assert own.compilation_config.pass_config.fuse_allreduce_rms is False
    with pytest.raises(UserError, match="Did you mean 'enforce_eager'"):
        arguments(enforce_eagre=True)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["teacher.model=self", "student.engine_args.hf_overrides.rope_theta=5"], "copy student"),
        (["motab.target_backtrack_rate=0.5", "motab.min_backtrack_rate=0.6"], "exceeds target"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(overrides, message):
    with pytest.raises(UserError, match=message):
        from_overrides(overrides)


@pytest.mark.slow
def test_a_misspelt_engine_argument_stops_before_a_model_loads(tiny):
    output = tiny({"teacher.engine_args.enforce_egaer": 1}, status=2)
    assert "Did you mean 'enforce_eager'" in output and "Loading the models" not in output
