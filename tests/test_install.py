"""What a GPU machine would install, without installing it."""

import os
import subprocess
import sys
import tomllib

import pytest

import support


def resolve(tmp_path, *more):
    """Reads the packages' metadata only. DeepSpeed has no wheel, and builds without torch."""
    command = [sys.executable, "-m", "uv", "pip", "compile", support.ROOT / "pyproject.toml"]
    command += ["--extra=gpu", "--only-binary=:all:", "--no-binary=deepspeed", *more]
    command += ["--python", sys.executable, "--cache-dir", tmp_path / "cache"]
    return subprocess.run(command, capture_output=True, text=True, timeout=900)


@pytest.mark.slow
@pytest.mark.long
def test_the_gpu_extra_resolves_to_wheels(tmp_path):
    done = resolve(tmp_path)
    assert done.returncode == 0, done.stderr
    assert {"vllm==0.32.0", "torch==2.13.0"} <= set(done.stdout.split())
    (tmp_path / "more.in").write_text("flash-attn>=2.8,<3")
    assert (
        "flash-attn" in resolve(tmp_path, tmp_path / "more.in").stderr.partition("No solution")[2]
    )


def test_install_sh_gives_gpus_the_extras_packages_and_flash_attn_its_ninja(tmp_path):
    python, calls = tmp_path / "bin/python", tmp_path / "calls"
    python.parent.mkdir()
    for tool in (python, python.with_name("ninja")):
        tool.write_text(f'#!/bin/sh\necho "$* $(command -v ninja)" >>{calls}\necho {tool.parent}\n')
        tool.chmod(0o755)
    env = os.environ | {"PYTHON": str(python), "FLASH_ATTN": "1"}
    subprocess.run([support.ROOT / "install.sh", "gpu"], env=env, check=True, capture_output=True)
    installs = [line.split() for line in calls.read_text().splitlines() if "pip install" in line]
    project = tomllib.loads((support.ROOT / "pyproject.toml").read_text())["project"]
    assert set(project["optional-dependencies"]["gpu"]) <= set(installs[0])
    assert installs[-1][-2:] == ["flash-attn>=2.8,<3", str(python.with_name("ninja"))]
