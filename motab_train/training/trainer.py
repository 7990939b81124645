"""Optimiser steps on the sharded student."""

import itertools
import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from motab_train.config.hf_overrides import overridden, read_config
from motab_train.config.settings import Recipe
from motab_train.distributed.world import World
from motab_train.errors import Diverged, RunError, UserError
from motab_train.methods import find_method
from motab_train.training import loss
from motab_train.training.divergences import load_loss
from motab_train.training.kernels import choose_kernels
from motab_train.training.model import LossFunction, PackedModel
from motab_train.training.packing import Pack, share_out
from motab_train.training.samples import Batch, SampleFile
from motab_train.training.sequence_parallel import Split, cannot_split, check_split, split_among
from motab_train.training.zero import Zero3

log = logging.getLogger(__name__)


class Trainer:
    """The student, its loss and its optimiser. Every rank must make each call."""

    def __init__(self, recipe: Recipe, dtype: str, world: World, offload: str = "none") -> None:
        """`offload` is when the optimiser's state is in host memory, as in `train.offload`."""
        if offload not in ("none", "park", "optimizer"):
            raise UserError(f"offload must be none, park or optimizer, not '{offload}'.")
        self.recipe = recipe
        self.dtype = dtype
        self.world = world
        self.offload = offload
        self._loss_name = find_method(recipe.method).loss_of(recipe)
        self._divergence = world.each(lambda: load_loss(self._loss_name, recipe.loss.beta))
        self._split = _sequence_split(recipe, world)

        wanted = choose_kernels(recipe.train, world.cuda, dtype)
        self.model = world.each(lambda: PackedModel(recipe, dtype, wanted, world.device))
        self.kernels = self.model.kernels
        self.cross_entropy = loss.liger_cross_entropy if self.kernels.liger else loss.cross_entropy
        self.zero = Zero3(self.model, recipe.train, dtype, world, offload)
        try:
            self._check_student()
        except UserError:
            self.close()
            raise
        self._log_setup()

    def step(
        self, samples: SampleFile, packs: Sequence[Pack], learning_rate: float
    ) -> dict[str, float] | None:
        """One optimiser step, and its metrics.

        Returns None, with the weights unchanged, if the run was asked to stop.
        """
        started = time.monotonic()
        world, engine = self.world, self.zero.engine
        indices = [index for pack in packs for index in pack]
        trained_tokens = sum(samples.trained[index] for index in indices)
        loss_function = self._loss_function()
        self.zero.unpark()
        engine.train()

        rank_loss = torch.zeros((), dtype=torch.float64, device=world.device)
        for share in self._shares(samples, packs):
            if world.stop_requested():
                return None
            batch = world.each(partial(self._read, samples, share))
            summed_loss = engine(batch, loss_function, self._split)
            if not share:  # the batch is a placeholder
                summed_loss = summed_loss * 0
            # DeepSpeed averages over ranks; we want the mean over the step's tokens.
            engine.backward(summed_loss * (world.size / trained_tokens))
            rank_loss += summed_loss.detach()

        mean_loss = world.sum(float(rank_loss)) / trained_tokens
        grad_norm = self.zero.step(learning_rate) if math.isfinite(mean_loss) else math.nan
        if not math.isfinite(grad_norm):
            raise Diverged(
                f"The loss ({mean_loss:.4g}) or its gradient is not finite, so the run stops and "
                "its last checkpoint is untouched. A lower train.learning_rate may help."
            )

        all_tokens = sum(samples.lengths[index] for index in indices)
        seconds = time.monotonic() - started
        return {
            "train/loss": mean_loss,
            "train/learning_rate": learning_rate,
            "train/grad_norm": grad_norm,
            "train/tokens": trained_tokens,
            "train/pack_fill": all_tokens / (len(packs) * self.recipe.max_length),
            "train/seconds": seconds,
            "train/tokens_per_second": all_tokens / seconds,
        }

    def _shares(self, samples: SampleFile, packs: Sequence[Pack]) -> list[Pack]:
        """This rank's samples in each forward pass of a step."""
        settings = self.recipe.train
        fullest = max(sum(samples.lengths[index] for index in pack) for pack in packs)
        # Short packs share a pass, which then holds no more tokens than a full one.
        packs_per_pass = settings.micro_batch_size * (self.recipe.max_length // fullest)
        if not self.model.packable:  # each rank must run the trunk equally often
            packs = [[index] for pack in packs for index in pack]
            packs_per_pass = 1
        # The ranks of a sequence-parallel group all take the same samples.
        groups = self.world.size // settings.sequence_parallel
        own_group = self.world.rank // settings.sequence_parallel
        hidden_size = self.model.trunk.config.hidden_size
        passes = share_out(packs, samples.lengths, groups, packs_per_pass, hidden_size)
        return [shares[own_group] for shares in passes]

    def _read(self, samples: SampleFile, share: Pack) -> Batch:
        if not share:  # under ZeRO-3 a rank must run every pass, even with nothing to train on
            return Batch.of_sequences([[0, 0]], self.world.device)
        return samples.batch(share, self._loss_name, self.world.device)

    def _loss_function(self) -> LossFunction:
        if self._divergence is None:
            return self.cross_entropy
        weight = self.recipe.loss.cross_entropy_weight
        return partial(loss.soft_loss, divergence=self._divergence, cross_entropy_weight=weight)

    # Between steps

    def weights(self, with_tied: bool) -> Iterator[tuple[str, torch.Tensor]]:
        """Whole tensors, one at a time, with any adapter merged in, as the source stores them.

        Every rank must read to the end.
        """
        layout, adapter, gather = self.model.layout, self.model.adapter, self.zero.gather
        for name, tensor in layout.tensors(with_tied):
            if isinstance(tensor, torch.nn.Parameter):
                tensor = adapter.merged(tensor, gather) if adapter else gather(tensor)
            yield from layout.as_stored(name, tensor)

    def logprobs(self, *sequences: Sequence[int]) -> np.ndarray:
        """The log-probabilities that an inference engine with these weights must give."""
        with ExitStack() as stack:
            stack.enter_context(self.model.long_rope.as_in_engine(self.recipe.longest_text))
            if self.model.adapter and self.dtype == "bfloat16":  # merging rounds the update
                stack.enter_context(self.model.adapter.as_merged())
            return self._target_logprobs(*sequences)

    @torch.no_grad()
    def evaluate(self, batch: Batch, loss_function: LossFunction) -> np.ndarray:
        """A forward pass without gradients. Each rank gets the result for the whole batch."""
        self.zero.engine.eval()
        with self.zero.whole_model():
            result = self.zero.engine(batch, loss_function, self._split).float().cpu().numpy()
        if self._split is None:
            return result
        stretches = self.world.gather(result)[: self._split.size]  # every group has the same
        if result.ndim == 0:
            return np.asarray(sum(stretches))
        return np.concatenate(stretches)

    def _target_logprobs(self, *sequences: Sequence[int]) -> np.ndarray:
        return self.evaluate(Batch.of_sequences(sequences, self.world.device), loss.target_logprobs)

    def park(self) -> None:
        """Under "park", moves the optimiser's state to host memory until it is next needed.

        Under any offload, LoRA's frozen base goes there too.
        """
        if self.offload == "park":
            self.zero.park()
        elif self.offload == "optimizer" and self.model.adapter:
            self.zero.park_frozen()

    def close(self) -> None:
        """Frees the student and its optimiser, so that the process can build another trainer."""
        if not hasattr(self, "zero"):  # closed already
            return
        self.zero.close()
        self.model.close()
        del self.zero, self.model

    # Self-checks, which run once, before any training

    def _check_student(self) -> None:
        """Refuses a student that we would compute differently from plain transformers."""
        if self._split and not self.model.packable:
            raise cannot_split("it carries state from token to token outside attention")
        reference = self.model.reference
        ours = self._target_logprobs(reference.ids)
        self.world.each(lambda: reference.check(ours, self.dtype, str(self.kernels)))

    def check_kernels(self, ids: Sequence[int]) -> None:
        """Stops unless packed samples are blind to each other and the loss is the plain one."""
        after_itself = self._target_logprobs(ids, ids)
        after_another = self._target_logprobs(ids[::-1], ids)
        second_sample = slice(len(ids) - 1, None)
        leak = np.abs(after_itself[second_sample] - after_another[second_sample]).max()
        if not np.isfinite(after_itself).all():
            raise RunError("The student's log-probabilities are not finite. Check its weights.")
        # An expert's rounding depends on how many tokens of the whole pack were routed to it.
        has_experts = any("experts" in name for name, _ in self.model.named_modules())
        rounding_differs = has_experts and self.dtype == "bfloat16"
        if leak > 1e-3 and not rounding_differs:
            raise RunError(
                f"With {self.kernels}, a sample's log-probabilities change by {leak:.3g} with its "
                "neighbour in the pack. This architecture cannot be packed."
            )

        batch = Batch.of_sequences([ids, ids], self.world.device)
        ours = float(self.evaluate(batch, self.cross_entropy))
        plain = -float(after_itself.sum())
        if not math.isclose(ours, plain, rel_tol=0.01, abs_tol=0.01):
            raise RunError(f"With {self.kernels}, the loss is {ours:.5g} and not {plain:.5g}.")

    def rehearse(self, ids: Sequence[int]) -> None:
        """A step that changes no weight, so that what cannot compile or fit fails at start-up.

        It resets Adam, whose moments are in place during the step and stay there.
        """
        batch = self._rehearsal_batch(ids)
        self.zero.forget_steps()
        self.park()  # parking checks itself, on the way out and on the way back
        self.zero.unpark()
        self.zero.engine.train()
        summed_loss = self.zero.engine(batch, self._loss_function(), self._split)
        self.zero.engine.backward(summed_loss / len(batch.rows))
        grad_norm = self.zero.step(learning_rate=0.0)
        if not math.isfinite(grad_norm):
            raise RunError(f"With {self.kernels}, the gradient is not finite before any training.")
        if self.offload == "optimizer":
            self.zero.check_host_step(grad_norm, self.recipe.train.max_grad_norm)
        self.zero.forget_steps()

    def _rehearsal_batch(self, ids: Sequence[int]) -> Batch:
        """The largest pass of a real step, with made-up soft targets if the loss needs them."""
        if self.world.cuda:  # a CPU has no memory limit to find, and would take minutes
            ids = list(itertools.islice(itertools.cycle(ids), self.recipe.max_length))
        copies = self.recipe.train.micro_batch_size if self.model.packable else 1
        batch = Batch.of_sequences([ids] * copies, self.world.device)
        if self._divergence is None:
            return batch
        first_tokens = torch.arange(self.recipe.loss.top_k).to(batch.rows)
        top_ids = first_tokens.expand(len(batch.rows), -1)
        return replace(batch, top_ids=top_ids, top_logprobs=-1.0 - top_ids)

    def _log_setup(self) -> None:
        ranks = self.world.size
        log.info("Training with ZeRO-3 on %d rank(s) in %s, %s.", ranks, self.dtype, self.kernels)
        if self._split:
            log.info("Each pack is split among %d ranks.", self._split.size)
        if not self.model.packable:
            log.info(
                "This student carries state from one sample of a pack to the next, so it trains "
                "unpacked, one sample to a pass. The optimiser's steps are the same."
            )


def _sequence_split(recipe: Recipe, world: World) -> Split | None:
    """This rank's part of each pack under `train.sequence_parallel`, or None for whole packs."""
    size = recipe.train.sequence_parallel
    if size == 1:
        return None
    config = read_config(recipe.student.model, recipe.trust_remote_code)
    check_split(overridden(config, recipe.student.hf_overrides), world.size, size)
    return split_among(size)
