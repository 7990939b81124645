"""32,768 tokens for real."""

import subprocess
import time

import psutil
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import oracle
import support
from motab_train.config.recipe import from_overrides
from motab_train.training import loss
from motab_train.training.kernels import Kernels
from motab_train.training.model import PackedModel
from motab_train.training.samples import Batch

pytestmark = pytest.mark.slow
LONG = dict(
    max_position_embeddings=34_000,
    num_hidden_layers=1,
    num_attention_heads=1,
    num_key_value_heads=1,
)


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        sizes = [t.numel() for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        self.elements = max([self.elements, *sizes])
        return result


@pytest.mark.parametrize(("lengths", "vocabulary"), [([20_000, 12_768], 332), ([2_048], 151_936)])
def test_no_tensor_is_a_dense_mask_or_a_packs_logits(tmp_path, lengths, vocabulary):
    folder = support.tiny_qwen(tmp_path, vocab_size=vocabulary, **LONG)
    recipe = from_overrides([f"student.model={folder}"])
    model = PackedModel(recipe, "float32", Kernels(), torch.device("cpu")).train()
    batch = Batch.of_samples(support.random_samples(lengths), torch.device("cpu"))
    with LargestTensor() as largest:
        model(batch, loss.cross_entropy).backward()
    assert 0 < largest.elements <= 2**25  # a mask has 2**27 or more, and these logits 2**28


@pytest.mark.long
def test_a_full_length_trajectory_is_written_and_trained_on_within_8_gib(tmp_path):
    model = support.tiny_qwen(tmp_path / "model", only=94, **LONG)  # it never ends its turn
    changes = [f"student.model={model}", "teacher.model=self", "max_length=32768", "rounds=1"]
    changes += ["data.limit=1", "motab.gamma0=0", "train.epochs=1", "eval.benchmarks=[]"]
    changes += ["synthesis.max_step_tokens=256", "train.gradient_checkpointing=true"]
    command = [*support.program(), *support.small(tmp_path / "run", *changes)]
    job, peak = psutil.Popen(command, env=support.environment(), stdin=subprocess.DEVNULL), 0
    while job.poll() is None:
        try:
            peak = max(peak, sum(p.memory_info().rss for p in [job, *job.children(recursive=True)]))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.05)
    print(f"peak memory of all processes: {peak / 2**30:.2f} GiB")
    assert job.returncode == 0 and peak < 8 * 2**30
    [t] = support.lines(tmp_path / "run/round_01/trajectories.jsonl")
    [step] = [row for row in support.lines(tmp_path / "run/metrics.jsonl") if "train/step" in row]
    assert len(t["token_ids"]) == 32_768 and step["train/pack_fill"] == 1
    oracle.assert_scores_match(model, t)
