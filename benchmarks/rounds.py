"""Each round of a study, by arm and seed. `comparison.json` has only the last round's scores.

It prints a JSON line for each round of each run, with counts of its samples and of its answers to
the first benchmark. `right` has a digit for each answer, which is 1 where it is right.

usage: python -m benchmarks.rounds STUDY_FOLDER
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import motab_train


def rounds(folder: Path) -> Iterator[dict[str, int | str]]:
    run = motab_train.open_run(folder)
    for round in run.trajectory_files():
        samples = list(run.trajectories(round))
        uncorrected = [sample for sample in samples if sample.breach is None]
        answers = run.responses(run.benchmarks()[0], round)
        yield {
            "round": round,
            "samples": len(samples),
            "samples_trained": sum(not sample.filtered for sample in samples),
            "uncorrected": len(uncorrected),
            "uncorrected_right": sum(bool(sample.correct) for sample in uncorrected),
            "answers": len(answers),
            "answers_right": sum(answer["correct"] for answer in answers),
            "answers_never_end": sum(not answer["finished"] for answer in answers),
            "right": "".join(str(int(answer["correct"])) for answer in answers),
        }


def main(study: Path) -> None:
    for folder in sorted(study.glob("*/seed_*")):
        run = {"arm": folder.parent.name, "seed": int(folder.name.removeprefix("seed_"))}
        for counts in rounds(folder):
            print(json.dumps(run | counts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("study", type=Path)
    main(parser.parse_args().study)
