"""Each family as student and as teacher, against plain transformers. See `family_programs`."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import save_file

import support
from family_models import FAMILIES, Family, save
from motab_train.config.recipe import from_overrides
from motab_train.errors import UserError
from motab_train.store.run_dir import Position
from motab_train.training.checkpoints import load_checkpoint
from motab_train.training.kernels import Kernels
from motab_train.training.model import PackedModel
from motab_train.training.source import SourceModel

pytestmark = pytest.mark.slow
# In the table's order: vLLM sets up for experts only with a process's first engine.
QUICK = ("qwen3_moe", "qwen3.5_vision", "gemma4")
LONG = tuple(name for name in FAMILIES if name not in QUICK)
SHARDED = ("qwen3_moe", "qwen3.5_vision", "gemma3_vision", "gemma4", "phi4_mini")


def failures(folder, check, names, ranks=1):
    """One test takes many families, or parallel test workers would each run them all."""
    support.run(check, folder, *names, module="family_programs", ranks=ranks)
    return json.loads((folder / "failures.json").read_text())


@pytest.mark.parametrize(
    "names", [QUICK, pytest.param(LONG, marks=pytest.mark.long)], ids=["quick", "long"]
)
def test_scores_loss_gradient_sync_and_export_are_those_of_plain_transformers(tmp_path, names):
    found = failures(tmp_path, "with_engine", names)
    assert tuple(found) == names
    assert not any(found.values()), "\n".join(f"{k}: {v}" for k, v in found.items() if v)


@pytest.mark.long
def test_two_ranks_train_every_weight_or_an_adapter(tmp_path):
    assert failures(tmp_path, "sharded", SHARDED, ranks=2) == dict.fromkeys(SHARDED)


@pytest.mark.long
def test_yarn_and_an_adapter_reach_the_engine(tmp_path):
    assert failures(tmp_path, "overridden", ["llama3"]) == {"llama3": None}


def test_dynamic_rope_is_refused_beyond_the_models_own_context(tmp_path):
    rope = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}
    model = save(Family("smollm2", "llama", {"rope_parameters": rope}), tmp_path)
    recipe = from_overrides([f"student.model={model}", "max_length=600"])
    with pytest.raises(UserError, match="max_length=512, or use YaRN"):
        PackedModel(recipe, "float32", Kernels(), torch.device("cpu"))


def test_an_adapter_does_not_resume_on_other_weights(tmp_path):
    folder = Path(save(FAMILIES["qwen3"], tmp_path))
    (tmp_path / "base.sha256").write_text(SourceModel(str(folder)).fingerprint())
    weights = support.weights(folder)
    weights["model.layers.1.mlp.up_proj.weight"] *= 1.001
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    world = SimpleNamespace(on_main=lambda work: work())
    trainer = SimpleNamespace(world=world, model=SimpleNamespace(source=SourceModel(str(folder))))
    with pytest.raises(UserError, match="have changed since the adapter"):
        load_checkpoint(trainer, tmp_path, Position())
