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
from contextlib import contextmanager, suppress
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
            while server.poll() is None:
                with suppress(httpx.TransportError):
                    httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False)
                    break
                time.sleep(0.5)
            else:
                sys.exit(log.read_text()[-2500:])
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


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
    values = {k: yaml.safe_load(v) for k, _, v in (o.partition("=") for o in args.overrides)}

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
            "synthesis + training: local {:.1f} + {:.1f} s, served {:.1f} + {:.1f} s".format(
                *local, *remote
            )
        )
    synthesis = statistics.median(remote[0] / local[0] for local, remote in laps)
    whole = statistics.median(sum(remote) / sum(local) for local, remote in laps)
    print(
        f"served over local, median of {len(laps)}: synthesis {synthesis:.2f}x, round {whole:.2f}x"
    )


if __name__ == "__main__":
    main()
