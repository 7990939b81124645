"""What stitching teaches, at the places where the untrained student breached.

Takes round 1's corrected samples from each seed of a study's stitched arm. For the untrained
student and for each arm's, it gives the share of them in which greedy decoding would write a given
step in a given context. It then counts where the stitched student revises its benchmark answers.
The intervals are 95% over seeds alone.

usage: python -m benchmarks.stitching STUDY_FOLDER STITCHED_ARM [OTHER_ARM ...] [--samples N]
"""

import argparse
import re
from collections import defaultdict
from itertools import islice
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.utils import logging

import motab_train
from motab_train import toy
from motab_train.config.recipe import load_recipe
from motab_train.config.settings import Recipe
from motab_train.store.reader import benchmark_name
from motab_train.store.trajectory import Trajectory
from motab_train.study.intervals import student_quantile

Probes = dict[str, tuple[list[int], list[int]]]  # a context, and the tokens that may follow it
EQUATION = re.compile(r"\d[\d.]*(?: [-+*/] \d[\d.]*)+ = \d+")


def probes(sample: Trajectory, recipe: Recipe, tokenizer: Any) -> Probes:
    assert sample.breach and sample.backtrack
    ids, unsafe = sample.token_ids, sample.steps[sample.breach - 1]
    assert unsafe.end
    revised = unsafe.end + len(
        revision := tokenizer.encode(recipe.motab.revision_text, add_special_tokens=False)
    )
    if ids[unsafe.end : revised] != revision:
        raise SystemExit(f"Sample {sample.id} is not stitched. Name the stitched arm first.")
    correction: list[int] = []
    for token in ids[revised:]:
        correction.append(token)
        if recipe.synthesis.step_delimiter in tokenizer.decode(correction):
            break
    last_good = sample.steps[sample.backtrack - 1].start
    return {
        "repeats the breaching step": (ids[: unsafe.start], ids[unsafe.start : unsafe.end]),
        "writes the correction at once": (ids[:last_good], correction),
        "revises after the breaching step": (ids[: unsafe.end], revision),
        "writes the correction after a revision": (ids[:revised], correction),
    }


@torch.inference_mode()
def shares(student: str, dtype: str, cases: list[Probes]) -> dict[str, float]:
    model = AutoModelForCausalLM.from_pretrained(student, dtype=dtype)

    def writes(context: list[int], step: list[int]) -> bool:
        logits = model(torch.tensor([context + step[:-1]]), logits_to_keep=len(step)).logits
        return bool(logits[0].argmax(-1).tolist() == step)

    return {name: fmean(writes(*case[name]) for case in cases) for name in cases[0]}


def revisions(run: Path, recipe: Recipe) -> dict[str, float]:
    answers = motab_train.open_run(run).responses(benchmark_name(recipe.eval.benchmarks[0]), 1)
    parts = [answer["response"].partition(recipe.motab.revision_text) for answer in answers]
    revised = [(before, after) for before, revision, after in parts if revision]
    again = [
        found[-1] in EQUATION.findall(after)
        for before, after in revised
        if (found := EQUATION.findall(before))
    ]
    result = {"revises its answer": len(revised) / len(parts)}
    if again:  # the maze has no equations
        result |= {
            "revises before any '=', if it revises": fmean("=" not in text for text, _ in revised),
            "repeats its last equation, if it revises after one": fmean(again),
        }
    return result


def over_seeds(percents: list[float]) -> str:
    mean, seeds = fmean(percents), len(percents)
    if len(set(percents)) == 1:
        return f"{mean:.1f}"
    half = student_quantile(0.975, seeds - 1) * stdev(percents) / seeds**0.5
    return f"{mean:.1f} ({max(0, mean - half):.1f} to {min(100, mean + half):.1f})"


def main(study: Path, arms: list[str], samples: int) -> None:
    table: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for run in sorted((study / arms[0]).glob("seed_*")):
        recipe = load_recipe(str(run / "recipe.yaml"))
        tokenizer = AutoTokenizer.from_pretrained(run / "final")
        corrected = (t for t in motab_train.open_run(run).trajectories(1) if t.breach)
        trained = islice((t for t in corrected if not t.filtered), samples)
        cases = [probes(sample, recipe, tokenizer) for sample in trained]
        students = {"untrained": toy.resolve(recipe.student.model)}
        students |= {arm: str(study / arm / run.name / "final") for arm in arms}
        for arm, student in students.items() if samples else ():
            for name, share in shares(student, recipe.dtype, cases).items():
                table[name][arm].append(100 * share)
        for name, share in revisions(run, recipe).items():
            table[name][arms[0]].append(100 * share)
    for name, row in table.items():
        print(f"% in which it {name}:")
        for arm, values in row.items():
            print(f"  {arm}: {over_seeds(values)}")


if __name__ == "__main__":
    logging.disable_progress_bar()
    parser = argparse.ArgumentParser()
    parser.add_argument("study", type=Path)
    parser.add_argument("arms", nargs="+")
    parser.add_argument("--samples", type=int, default=100, help="0 runs no model")
    main(**vars(parser.parse_args()))
