"""Optimiser steps on the sharded student."""

import itertools
import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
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
from motab_train.training.model import Head, PackedModel
from motab_train.training.packing import Pack, share_out
from motab_train.training.samples import Batch, SampleFile
from motab_train.training.sequence_parallel import check_split, refusal, split_among
from motab_train.training.zero import Zero3

log = logging.getLogger(__name__)


class Trainer:
    def __init__(self, recipe: Recipe, dtype: str, world: World, offload: str = "none") -> None:
        """`offload` is when the optimiser's state is in host memory, as in `train.offload`."""
        if offload not in ("none", "park", "optimizer"):
            raise UserError(f"offload must be none, park or optimizer, not '{offload}'.")
        self.recipe, self.dtype, self.world, self.offload = recipe, dtype, world, offload
        self._loss = find_method(recipe.method).loss(recipe)
        self._term = world.each(lambda: load_loss(self._loss, recipe.loss.beta))
        self._split = None
        if (size := recipe.train.sequence_parallel) > 1:
            config = read_config(recipe.student.model, recipe.trust_remote_code)
            check_split(overridden(config, recipe.student.hf_overrides), world.size, size)
            self._split = split_among(size)
        wanted = choose_kernels(recipe.train, world.cuda, dtype)
        self.model = world.each(lambda: PackedModel(recipe, dtype, wanted, world.device))
        self.kernels = self.model.kernels
        self.zero = Zero3(self.model, recipe.train, dtype, world, offload)
        self.cross_entropy = loss.liger_cross_entropy if self.kernels.liger else loss.cross_entropy
        try:
            if self._split and not self.model.traits.packable:
                raise refusal("it carries state from token to token outside attention")
            ours = self._evaluate([self.model.stock.ids], loss.target_logprobs)
            world.each(lambda: self.model.stock.check(ours, dtype, str(self.kernels)))
        except UserError:
            self.close()
            raise
        log.info("Training with ZeRO-3 on %d rank(s) in %s, %s.", world.size, dtype, self.kernels)
        if self._split:
            log.info("Each pack is split among %d ranks.", size)
        if not self.model.traits.packable:
            log.info(
                "This student carries state from one sample of a pack to the next, so it trains "
                "unpacked, one sample to a pass. The optimiser's steps are the same."
            )

    def close(self) -> None:
        """Frees the student and its optimiser, so that the process can build another trainer."""
        if "zero" in vars(self):
            self.zero.close()
            self.model.close()
            del self.zero, self.model

    def park(self) -> None:
        """Under "park", moves the optimiser's state to host memory until it is next needed.

        Under any offload, LoRA's frozen base goes there too.
        """
        if self.offload == "park":
            self.zero.park()
        elif self.offload == "optimizer" and self.model.adapter:
            self.zero._park_frozen()

    def step(
        self, samples: SampleFile, packs: Sequence[Pack], learning_rate: float
    ) -> dict[str, float] | None:
        """One optimiser step. None if the run was asked to stop, with the weights unchanged."""
        started, world = time.monotonic(), self.world
        tokens = sum(samples.trained[sample] for pack in packs for sample in pack)
        total = torch.zeros((), dtype=torch.float64, device=world.device)
        self.zero.unpark()
        self.zero.engine.train()
        name, head = self._loss, self._head()

        def read(own: list[int]) -> Batch:
            if own:
                return samples._batch(own, name, world.device)
            return Batch.of_sequences([[0, 0]], world.device)  # every rank must run every pass

        for shares in self._passes(samples, packs):
            if world.stop_requested():
                return None
            own = shares[world.rank // self.recipe.train.sequence_parallel]
            batch = world.each(partial(read, own))
            summed = self.zero.engine(batch, head, self._split) * bool(own)
            # DeepSpeed averages over ranks; we want the mean over the step's tokens.
            self.zero.engine.backward(summed * (world.size / tokens))
            total += summed.detach()
        mean = world.sum(float(total)) / tokens
        norm = self.zero.step(learning_rate) if math.isfinite(mean) else math.nan
        if not math.isfinite(norm):
            raise Diverged(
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

    def _head(self) -> Head:
        if self._term is None:
            return self.cross_entropy
        weight = self.recipe.loss.cross_entropy_weight
        return partial(loss.soft_loss, term=self._term, cross_entropy_weight=weight)

    def _passes(self, samples: SampleFile, packs: Sequence[Pack]) -> list[list[list[int]]]:
        per_pass = self.recipe.train.micro_batch_size
        if not self.model.traits.packable:  # each rank must run the trunk equally often
            packs, per_pass = [[sample] for pack in packs for sample in pack], 1
        hidden = self.model.trunk.config.hidden_size
        groups = self.world.size // self.recipe.train.sequence_parallel
        return share_out(packs, samples.lengths, groups, per_pass, hidden)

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
        """What an engine with these weights must give."""
        adapter = self.model.adapter if self.dtype == "bfloat16" else None  # merging rounds
        with (
            self.model.long_rope.as_in_engine(self.recipe.longest_text),
            adapter._as_merged() if adapter else nullcontext(),
        ):
            return self._evaluate(sequences, loss.target_logprobs)

    def rehearse(self, ids: Sequence[int]) -> None:
        """A step that changes no weight, so that what cannot compile or fit fails at start-up.

        It resets Adam, whose moments are in place during the step and stay there.
        """
        settings = self.recipe.train
        if self.world.cuda:  # a CPU has no memory limit to find, and would take minutes
            ids = list(itertools.islice(itertools.cycle(ids), self.recipe.max_length))
        copies = settings.micro_batch_size if self.model.traits.packable else 1
        batch = Batch.of_sequences([ids] * copies, self.world.device)
        if self._term:
            top = torch.arange(self.recipe.loss.top_k).to(batch.rows).expand(len(batch.rows), -1)
            batch = replace(batch, top_ids=top, top_logprobs=-1.0 - top)
        self.zero.forget_steps()
        self.park()  # parking checks itself, on the way out and on the way back
        self.zero.unpark()
        self.zero.engine.train()
        summed = self.zero.engine(batch, self._head(), self._split)
        self.zero.engine.backward(summed / len(batch.rows))
        if not math.isfinite(norm := self.zero.step(learning_rate=0.0)):
            raise RunError(f"With {self.kernels}, the gradient is not finite before any training.")
        if self.offload == "optimizer":
            self.zero.check_host_step(norm, settings.max_grad_norm)
        self.zero.forget_steps()

    def check_kernels(self, ids: Sequence[int]) -> None:
        """Stops unless packed samples are blind to each other and the loss is the plain one."""
        alone = len(ids) - 1
        first, second = (
            self._evaluate([neighbour, ids], loss.target_logprobs) for neighbour in (ids, ids[::-1])
        )
        leak = np.abs(first[alone:] - second[alone:]).max()
        if not np.isfinite(first).all():
            raise RunError("The student's log-probabilities are not finite. Check its weights.")
        # An expert's rounding depends on how many tokens of the whole pack were routed to it.
        routed = any("experts" in name for name, _ in self.model.named_modules())
        if leak > 1e-3 and not (routed and self.dtype == "bfloat16"):
            raise RunError(
                f"With {self.kernels}, a sample's log-probabilities change by {leak:.3g} with its "
                "neighbour in the pack. This architecture cannot be packed."
            )
        ours, plain = float(self._evaluate([ids, ids], self.cross_entropy)), -float(first.sum())
        if not math.isclose(ours, plain, rel_tol=0.01, abs_tol=0.01):
            raise RunError(f"With {self.kernels}, the loss is {ours:.5g} and not {plain:.5g}.")

    def _evaluate(self, sequences: Sequence[Sequence[int]], head: Head) -> np.ndarray:
        return self._run(Batch.of_sequences(sequences, self.world.device), head)

    @torch.no_grad()
    def _run(self, batch: Batch, head: Head) -> np.ndarray:
        self.zero.engine.eval()
        with self.zero._whole_model():
            result = self.zero.engine(batch, head, self._split).float().cpu().numpy()
        if self._split is None:
            return result
        stretches = self.world.gather(result)[: self._split.size]  # every group has the same
        return np.concatenate(stretches) if result.ndim else np.asarray(sum(stretches))
