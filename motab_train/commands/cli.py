"""The command line: its arguments, and its exit status."""

import argparse
import errno
import io
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from motab_train import __version__
from motab_train.commands import verbs
from motab_train.distributed import stopping
from motab_train.errors import Interrupted, RunError, UserError, nearest
from motab_train.utils.console import is_main_rank, log, set_up_logging

_ENGINE_VERBS = {
    "train": "run the rounds, or resume them (the default)",
    "synthesize": "write round 1's trajectories only",
    "eval": "evaluate a run's final student (eval RUN), or a recipe's student.model",
    "calibrate": "predict the backtrack rate over a grid of gamma0 and alpha",
    "analyze": "measure exposure bias, for the report",
}


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="motab-train",
        description="Distil a large reasoning model into a small one with online MOTAB.",
        epilog="example: accelerate launch -m motab_train --recipe qwen3_4b_limo rounds=2",
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(metavar="VERB")

    def add(
        name: str, help: str, handler: Callable[[argparse.Namespace], None]
    ) -> argparse.ArgumentParser:
        verb = subparsers.add_parser(name, help=help, description=help)
        verb.set_defaults(verb=name, handler=handler)
        return verb

    with_recipe = [add(name, help, verbs.on_engines) for name, help in _ENGINE_VERBS.items()]
    plan = add("plan", "show memory, placement and time without loading weights", verbs.plan)
    plan.add_argument("--gpus", type=int, default=8, help="in all, or 0 for this CPU (default: 8)")
    compare = add("compare", "run a study's arms over seeds, and compare them", verbs.compare)
    compare.add_argument("study", metavar="NAME_OR_FILE")
    compare.add_argument("--dry-run", action="store_true", help="check it, and list its runs")
    compare.add_argument(
        "--gpus", type=int, help="plan a dry run for so many, not for this machine"
    )
    for verb in (plan, compare):
        verb.add_argument("--gpu-memory", type=float, default=80, metavar="GIB", help="default: 80")
        verb.add_argument("--nodes", type=int, help="default: one for every 8 GPUs")
    fork = add("fork", "make a new run from another's first rounds", verbs.fork)
    fork.add_argument("run", type=Path)
    fork.add_argument("--round", type=int, required=True, help="the last round to keep")
    fork.add_argument("--out", type=Path, required=True, metavar="DIR")
    serve = add("serve", "serve teacher.model to several runs, with the fused scorer", verbs.serve)
    serve.add_argument(
        "--host", default="127.0.0.1", help="default: 127.0.0.1; others need VLLM_API_KEY"
    )
    serve.add_argument("--port", type=int, default=8000, help="default: 8000")
    fetch = add(
        "fetch", "download all that a recipe needs, for a machine without a network", verbs.fetch
    )
    check = add("check", "try this machine with the toy models, and print a report", verbs.check)
    with_recipe += [plan, serve, fetch]
    for verb in with_recipe:
        takes_run = verb is subparsers.choices["eval"]
        verb.add_argument("--recipe", required=not takes_run, metavar="NAME_OR_FILE")
    recipes = add("recipes", "list the recipes, or print one resolved", verbs.recipes)
    recipes.add_argument("recipe", nargs="?", metavar="NAME_OR_FILE")
    questions = add("questions", "print a file's questions as they will be read", verbs.questions)
    questions.add_argument("file")
    for verb in (*with_recipe, check, compare, fork, recipes, questions):
        verb.add_argument("overrides", nargs="*", metavar="key=value")
    grade = add("grade", "grade responses against answers", verbs.grade)
    grade.add_argument("file", type=Path)
    grade.add_argument("--grader", metavar="FILE.py:NAME", help="your own function")
    show = add("show", "print a round's trajectories, or its graded answers", verbs.show)
    show.add_argument("run", type=Path)
    show.add_argument("--round", type=int, help="default: the last; 0 is before training")
    show.add_argument("--eval", metavar="BENCHMARK", help="print the answers to this benchmark")
    show.add_argument("--wrong", action="store_true", help="only wrong, breached or filtered ones")
    show.add_argument("--id", help="an entry's id, or its question's")
    show.add_argument(
        "--details", action="store_true", help="also the teacher's prompt and a method's own fields"
    )
    show.add_argument("--limit", type=int, default=10, help="default: 10")
    report = add("report", "write report.html, of runs or of a study's", verbs.report)
    report.add_argument("runs", nargs="+", type=Path)
    export = add("export", "write a run's samples for another trainer", verbs.export)
    export.add_argument("run", type=Path)
    export.add_argument("--format", required=True, choices=("messages", "alpaca", "tokens"))
    export.add_argument("--out", required=True, type=Path)
    export.add_argument("--round", type=int, help="default: every finished round")
    export.add_argument("--with-ids", action="store_true", help="add the id, round and breach")
    export.add_argument("--force", action="store_true", help="replace --out if it exists")
    return parser, subparsers.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, by_verb = _parsers()
    if not argv or argv[0] in ("-h", "--help", "--version"):
        parser.parse_args(argv)
        parser.error("give a verb or a recipe, such as: motab-train --recipe toy")
    if argv[0].startswith("-") or "=" in argv[0]:
        argv = ["train", *argv]
    if argv[0] not in by_verb:
        raise UserError(f"'{argv[0]}' is not a verb. {nearest(argv[0], by_verb)}")
    args, unknown = by_verb[argv[0]].parse_known_intermixed_args(argv[1:])
    if unknown:
        hint = ". Set a recipe's keys as key=value, such as seed=1" if "overrides" in args else ""
        by_verb[argv[0]].error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    set_up_logging(notes_to_stdout=False)
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        set_up_logging(notes_to_stdout=args.verb in (*_ENGINE_VERBS, "compare", "fork", "serve"))
        args.handler(args)
        sys.stdout.flush()  # here, where a closed pipe is noticed
    except (UserError, RunError) as error:
        return _fail(str(error), 2 if isinstance(error, UserError) else 1)
    except Interrupted as error:
        log.warning("%s", error)
        stopping.tell_caller(143, str(error))
        return 143
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 141
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return _fail(
                f"The disk is full ({error}). The last good state is intact: free some space and "
                "run the same command again.",
                1,
            )
        return _fail(str(error), 1)
    return 0


def _fail(message: str, status: int) -> int:
    if not is_main_rank():
        # Most failures reach every rank. If rank 0 has this one too, the launcher ends us first.
        time.sleep(5)
        message = f"rank {os.environ['RANK']}: {message}"
    if not verbs.is_study_worker():
        log.error("%s", message)
    stopping.tell_caller(status, message)
    return status


def run() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):  # an ASCII locale cannot show every question
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    stopping.follow_launcher()
    status = main()
    if "motab_train.distributed.world" not in sys.modules:
        sys.exit(status)
    # Our files are closed. The libraries' exit handlers can wait for ranks that have gone.
    sys.stdout.flush()
    os._exit(status)
