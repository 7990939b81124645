"""A toy round with its teacher behind `motab-train serve` on loopback, against a local teacher.

usage: python -m benchmarks.serving [--repeats N] [KEY=VALUE ...]
"""

import argparse
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
import yaml

import motab_train
from motab_train.store.metrics import read_rows

PHASES = ("synthesis/seconds", "train/seconds")


@contextmanager
def served(log: Path) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "motab_train", "serve", "--recipe", "toy", f"--port={port}"]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as server:
        try:
            url = f"http://127.0.0.1:{port}"
            while not answers(url):
                if server.poll() is not None:
                    sys.exit(log.read_text()[-2500:])
                time.sleep(0.5)
            yield url
        finally:
            server.terminate()


def answers(url: str) -> bool:
    try:
        httpx.get(f"{url}/health", trust_env=False)
    except httpx.TransportError:
        return False
    return True


def round_seconds(folder: Path, values: dict[str, object]) -> list[float]:
    """Synthesis, and training. Start-up and evaluation are left out."""
    fixed = {"rounds": 1, "eval.benchmarks": [], "wandb.mode": "disabled", "output_dir": folder}
    rows = read_rows(motab_train.train("toy", fixed | values).path / "metrics.jsonl")
    return [sum(row.get(phase, 0) for row in rows) for phase in PHASES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    values = {}
    for override in args.overrides:
        key, _, text = override.partition("=")
        values[key] = yaml.safe_load(text)

    laps = []
    with tempfile.TemporaryDirectory() as name, served(Path(name, "server.log")) as url:
        for seed in range(args.repeats):
            # Other questions each time, so that the server's cache holds none of them.
            own = {"seed": seed, "data.limit": None, "data.sample": 2000} | values
            local = round_seconds(Path(name, f"local_{seed}"), own)
            remote = round_seconds(Path(name, f"served_{seed}"), own | {"teacher.url": url})
            laps.append((local, remote))

    for local, remote in laps:
        print(
            f"synthesis + training: local {local[0]:.1f} + {local[1]:.1f} s, "
            f"served {remote[0]:.1f} + {remote[1]:.1f} s"
        )
    synthesis = statistics.median(remote[0] / local[0] for local, remote in laps)
    whole = statistics.median(sum(remote) / sum(local) for local, remote in laps)
    print(
        f"served over local, median of {len(laps)}: synthesis {synthesis:.2f}x, round {whole:.2f}x"
    )


if __name__ == "__main__":
    main()
