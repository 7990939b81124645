"""Optimiser steps on the sharded student."""

import itertools
import logging
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from motab_train.base.world import World
from motab_train.config.settings import Recipe
from motab_train.errors import RunError
from motab_train.training import loss
from motab_train.training.kernels import choose_kernels
from motab_train.training.model import Head, PackedModel
from motab_train.training.packing import Pack, share_out
from motab_train.training.samples import Batch, SampleFile
from motab_train.training.zero import Zero3

log = logging.getLogger(__name__)


class Trainer:
    def __init__(self, recipe: Recipe, dtype: str, world: World) -> None:
        self.recipe, self.world = recipe, world
        self.kernels = choose_kernels(recipe.train, world.cuda, dtype)
        self.model = world.each(lambda: PackedModel(recipe, dtype, self.kernels))
        self.zero = Zero3(self.model, recipe.train, dtype, world)
        self.cross_entropy = loss.liger_cross_entropy if self.kernels.liger else loss.cross_entropy
        log.info("Training with ZeRO-3 on %d rank(s) in %s, %s.", world.size, dtype, self.kernels)

    def step(
        self, samples: SampleFile, packs: Sequence[Pack], learning_rate: float
    ) -> dict[str, float] | None:
        """One optimiser step. None if the run was asked to stop, with the weights unchanged."""
        started, world = time.monotonic(), self.world
        tokens = sum(samples.trained[sample] for pack in packs for sample in pack)
        per_pass, hidden = self.recipe.train.micro_batch_size, self.model.lm.config.hidden_size
        total = torch.zeros((), dtype=torch.float64, device=world.device)
        self.zero.engine.train()
        for shares in share_out(packs, samples.lengths, world.size, per_pass, hidden):
            if world.stop_requested():
                return None
            if own := shares[world.rank]:
                batch = Batch.of_samples(samples.read(own), world.device)
            else:  # every rank must take part in every pass
                batch = Batch.of_sequences([[0, 0]], world.device)
            head = self.cross_entropy if batch.top_ids is None else loss.reverse_kl
            summed = self.zero.engine(batch, head) * bool(own)
            # DeepSpeed averages over ranks; we want the mean over the step's tokens.
            self.zero.engine.backward(summed * (world.size / tokens))
            total += summed.detach()
        mean = world.sum(float(total)) / tokens
        norm = self.zero.step(learning_rate) if math.isfinite(mean) else math.nan
        if not math.isfinite(norm):
            raise RunError(
                f"The loss ({mean:.4g}) or its gradient is not finite, so the run stops and its "
                "last checkpoint is untouched. A lower train.learning_rate may help."
            )
        seen = sum(samples.lengths[sample] for pack in packs for sample in pack)
        seconds = time.monotonic() - started
        return {
            "train/loss": mean,
            "train/learning_rate": learning_rate,
            "train/grad_norm": norm,
            "train/tokens": tokens,
            "train/pack_fill": seen / (len(packs) * self.recipe.max_length),
            "train/seconds": seconds,
            "train/tokens_per_second": seen / seconds,
        }

    def weights(self, with_tied: bool) -> Iterator[tuple[str, torch.Tensor]]:
        """Whole tensors, one at a time. Every rank must read to the end."""
        for name, parameter in self.model.lm.named_parameters(remove_duplicate=not with_tied):
            yield name, self.zero.gather(parameter)

    def logprobs(self, *sequences: Sequence[int]) -> np.ndarray:
        return self._evaluate(sequences, loss.target_logprobs)

    def rehearse(self, ids: Sequence[int]) -> None:
        """A step that changes nothing, so that what cannot compile or fit fails at start-up."""
        if self.world.cuda:  # a CPU has no memory limit to find, and would take minutes
            ids = list(itertools.islice(itertools.cycle(ids), self.recipe.max_length))
        batch = Batch.of_sequences([ids] * self.recipe.train.micro_batch_size, self.world.device)
        self.zero.engine.train()
        self.zero.engine.backward(self.zero.engine(batch, self.cross_entropy) * 0)
        if not math.isfinite(self.zero.step(learning_rate=0.0)):
            raise RunError(f"With {self.kernels}, the gradient is not finite before any training.")
        self.zero.forget_steps()

    def check_kernels(self, ids: Sequence[int]) -> None:
        """Stops unless packed samples are blind to each other and the loss is the plain one."""
        alone = len(ids) - 1
        first, second = self.logprobs(ids, ids), self.logprobs(ids[::-1], ids)
        leak = np.abs(first[alone:] - second[alone:]).max()
        if not np.isfinite(first).all():
            raise RunError("The student's log-probabilities are not finite. Check its weights.")
        if leak > 1e-3:
            raise RunError(
                f"With {self.kernels}, a sample's log-probabilities change by {leak:.3g} with its "
                "neighbour in the pack. This architecture cannot be packed."
            )
        ours, plain = float(self._evaluate([ids, ids], self.cross_entropy)), -float(first.sum())
        if not math.isclose(ours, plain, rel_tol=0.01, abs_tol=0.01):
            raise RunError(f"With {self.kernels}, the loss is {ours:.5g} and not {plain:.5g}.")

    @torch.no_grad()
    def _evaluate(self, sequences: Sequence[Sequence[int]], head: Head) -> np.ndarray:
        self.zero.engine.eval()
        result = self.zero.engine(Batch.of_sequences(sequences, self.world.device), head)
        return result.float().cpu().numpy()
