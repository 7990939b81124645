"""Each family as student and as teacher, against plain transformers. See `family_programs`."""

import json

import pytest

import support
from family_models import FAMILIES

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
