"""Packs for 100,000 long-tailed samples, against the lower bound."""

import math
import random
import time

from motab_train.training.packing import best_fit

CAPACITY = 32_768

if __name__ == "__main__":
    for median in (2_000, 8_000):
        draw = random.Random(0)
        lengths = [
            min(CAPACITY, 50 + int(median * draw.lognormvariate(0, 1))) for _ in range(10**5)
        ]
        started = time.perf_counter()
        packs = len(best_fit(lengths, CAPACITY))
        seconds = time.perf_counter() - started
        bound = math.ceil(sum(lengths) / CAPACITY)
        print(f"median {median:,}: {packs:,} packs, {packs / bound - 1:.3%} over, {seconds:.2f} s")
