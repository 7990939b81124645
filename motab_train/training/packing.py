"""Putting samples into packs, packs into optimiser steps, and a step's packs onto the ranks."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence

from sortedcontainers import SortedList

from motab_train.config.settings import PAPER_BATCH_SIZE

Pack = list[int]  # indices of samples
_FEWEST_STEPS = 20  # in an epoch, unless `train.global_batch_size` is set


def best_fit(lengths: Sequence[int], capacity: int) -> list[Pack]:
    """Longest sample first, each into the fullest pack that can still hold it.

    One that is longer than `capacity` is a pack by itself.
    """
    packs: list[Pack] = []
    open_packs = SortedList()  # (free tokens, index of the pack)
    longest_first = sorted(range(len(lengths)), key=lambda sample: -lengths[sample])
    for sample in longest_first:
        length = lengths[sample]
        position = open_packs.bisect_left((length, 0))
        if position == len(open_packs):
            free, pack = capacity, len(packs)
            packs.append([])
        else:
            free, pack = open_packs.pop(position)
        packs[pack].append(sample)
        if free > length:
            open_packs.add((free - length, pack))
    return packs


def fitted_steps(lengths: Sequence[int], max_length: int) -> tuple[list[Pack], int]:
    """The packs, and how many make a step: the paper's batch, or less of a small round.

    Packs are shortened before they are made fewer, so that every rank still has some.
    """
    capacity = math.ceil(sum(lengths) / (_FEWEST_STEPS * PAPER_BATCH_SIZE))
    if capacity >= max_length:
        return best_fit(lengths, max_length), PAPER_BATCH_SIZE
    packs = best_fit(lengths, capacity)
    return packs, max(1, round(len(packs) / _FEWEST_STEPS))


def one_step(lengths: Sequence[int], max_length: int) -> tuple[list[Pack], int]:
    """As `fitted_steps`, for samples that are all one step."""
    packs = best_fit(lengths, min(max_length, math.ceil(sum(lengths) / PAPER_BATCH_SIZE)))
    return packs, len(packs)


def steps_for_epochs(packs: Sequence[Pack], epochs: int, size: int, seed: str) -> list[list[Pack]]:
    """Steps of `size` packs. Nothing is dropped, so an epoch may end on a smaller step."""
    steps = []
    for epoch in itertools.islice(_shuffled_epochs(packs, seed), epochs):
        steps += _in_groups(epoch, size)
    return steps


def steps_for_tokens(
    packs: Sequence[Pack], trained: Sequence[int], budget: float, size: int, seed: str
) -> list[list[Pack]]:
    """As many epochs, or as little of one, as it takes to train on `budget` tokens."""
    chosen = []
    for pack in itertools.chain.from_iterable(_shuffled_epochs(packs, seed)):
        chosen.append(pack)
        budget -= sum(trained[sample] for sample in pack)
        if budget <= 0:
            break
    return _in_groups(chosen, size)


def share_out(
    packs: Sequence[Pack], lengths: Sequence[int], ranks: int, per_pass: int, hidden_size: int
) -> list[list[Pack]]:
    """For each forward pass, the samples of each rank. A rank with nothing to do gets none.

    ZeRO-3 makes the ranks wait for each other at every layer, so a pass takes as long as its
    slowest rank. Packs of like cost therefore go into the same pass. A token's attention costs
    as much as its matrix products when its sample is about 12 hidden sizes long.
    """

    def cost(pack: Pack) -> int:
        return sum(lengths[sample] * (lengths[sample] + 12 * hidden_size) for sample in pack)

    costliest_first = sorted(packs, key=cost, reverse=True)
    passes = []
    for group in _in_groups(costliest_first, ranks * per_pass):
        shares: list[Pack] = [[] for _ in range(ranks)]
        for number, pack in enumerate(group):
            shares[number % ranks] += pack
        passes.append(shares)
    return passes


def _shuffled_epochs(packs: Sequence[Pack], seed: str) -> Iterator[list[Pack]]:
    for epoch in itertools.count():
        yield random.Random(f"{seed}/{epoch}").sample(list(packs), len(packs))


def _in_groups(packs: Sequence[Pack], size: int) -> list[list[Pack]]:
    return [list(packs[start : start + size]) for start in range(0, len(packs), size)]
