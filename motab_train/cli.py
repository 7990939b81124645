"""The command line. Each verb imports what it needs, so that the quick ones stay quick."""

import argparse
import errno
import json
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from motab_train import __version__
from motab_train.base import stopping
from motab_train.base.console import is_main_rank, log, set_up_logging
from motab_train.errors import Interrupted, RunError, UserError, nearest

_ENGINE_VERBS = {
    "train": "run the rounds, or resume them (the default)",
    "synthesize": "write round 1's trajectories only",
    "eval": "evaluate student.model on eval.benchmarks",
    "calibrate": "predict the backtrack rate over a grid of gamma0 and alpha",
    "analyze": "measure exposure bias, for the report",
}


def _launch(args: argparse.Namespace) -> None:
    from motab_train.config.recipe import load_recipe
    from motab_train.run.launch import launch
    from motab_train.run.preflight import Verb

    launch(Verb(args.verb), load_recipe(args.recipe, args.overrides))


def _recipes(args: argparse.Namespace) -> None:
    from motab_train.config.recipe import describe, load_recipe, recipe_names, recipe_yaml
    from motab_train.methods import check_method_name

    if args.recipe is None:
        width = max(map(len, recipe_names()))
        print("\n".join(f"{name:{width}}  {describe(name)}" for name in recipe_names()))
        return
    recipe = load_recipe(args.recipe, args.overrides)
    check_method_name(recipe.method)
    print(recipe_yaml(recipe), end="")


def _questions(args: argparse.Namespace) -> None:
    from motab_train.config.recipe import from_overrides
    from motab_train.questions import print_questions
    from motab_train.run.sources import built_in_name, locate

    # `limit=3` means `data.limit=3` here.
    overrides = [o if o.startswith(("data.", "seed=")) else f"data.{o}" for o in args.overrides]
    recipe = from_overrides(overrides)
    print_questions(
        recipe.data.model_copy(update={"path": locate(args.file)}),
        recipe.seed,
        name=built_in_name(args.file),
    )


def _plan(args: argparse.Namespace) -> None:
    from motab_train.config.recipe import load_recipe
    from motab_train.planning import Machine, make_plan
    from motab_train.run.preflight import Verb, uses_teacher
    from motab_train.run.sizes import count_questions, count_responses
    from motab_train.run.sources import located

    recipe = load_recipe(args.recipe, args.overrides)
    nodes = args.nodes or (args.gpus // 8 if args.gpus % 8 == 0 else 1)
    if nodes < 1 or args.gpus % nodes or not 0 < args.gpu_memory < 1e6:
        raise UserError("--gpus and --gpu-memory must be above 0, and --nodes must divide --gpus.")
    machine = Machine(args.gpus // nodes, nodes, int(args.gpu_memory * 2**30), cuda=True)
    teacher = uses_teacher(recipe, Verb.TRAIN)
    recipe = located(recipe, teacher=teacher, questions=False)
    plan = make_plan(recipe, machine, teacher=teacher)
    print(plan.render(count_questions(recipe), count_responses(recipe)))
    if not plan.fits:
        raise UserError("The recipe does not fit; the plan says what to change.")


def _grade(args: argparse.Namespace) -> None:
    from motab_train.evaluation.grade_file import grade_file

    print(json.dumps(grade_file(args.file, args.grader)))


def _report(args: argparse.Namespace) -> None:
    from motab_train.reporting.report import write_report

    print(write_report(args.runs))


def _export(args: argparse.Namespace) -> None:
    from motab_train.reporting.export import export_samples

    count = export_samples(args.run, args.format, args.out, args.round)
    print(f"Wrote {count:,} samples to {args.out}.")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="motab-train",
        description="Distil a large reasoning model into a small one with online MOTAB.",
        epilog="example: accelerate launch -m motab_train --recipe qwen3_4b_limo rounds=2",
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(metavar="VERB")

    def add(name: str, help: str, run: object) -> argparse.ArgumentParser:
        verb = verbs.add_parser(name, help=help, description=help)
        verb.set_defaults(verb=name, handler=run)
        return verb

    with_recipe = [add(name, help, _launch) for name, help in _ENGINE_VERBS.items()]
    plan = add("plan", "show memory, placement and time without loading weights", _plan)
    plan.add_argument("--gpus", type=int, default=8, help="in all (default: 8)")
    plan.add_argument("--gpu-memory", type=float, default=80, metavar="GIB", help="default: 80")
    plan.add_argument("--nodes", type=int, help="default: one for every 8 GPUs")
    for verb in (*with_recipe, plan):
        verb.add_argument("--recipe", required=True, metavar="NAME_OR_FILE")
    recipes = add("recipes", "list the recipes, or print one resolved", _recipes)
    recipes.add_argument("recipe", nargs="?", metavar="NAME_OR_FILE")
    questions = add("questions", "print a file's questions as they will be read", _questions)
    questions.add_argument("file")
    for verb in (*with_recipe, plan, recipes, questions):
        verb.add_argument("overrides", nargs="*", metavar="key=value")
    grade = add("grade", "grade responses against answers", _grade)
    grade.add_argument("file", type=Path)
    grade.add_argument("--grader", metavar="FILE.py:NAME", help="your own function")
    add("report", "write report.html", _report).add_argument("runs", nargs="+", type=Path)
    export = add("export", "write a run's samples for another trainer", _export)
    export.add_argument("run", type=Path)
    export.add_argument("--format", required=True, choices=("messages", "alpaca", "tokens"))
    export.add_argument("--out", required=True, type=Path)
    export.add_argument("--round", type=int, help="default: every finished round")
    return parser, verbs.choices


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, verbs = _parsers()
    if not argv or argv[0] in ("-h", "--help", "--version"):
        parser.parse_args(argv)
        parser.error("give a verb or a recipe, such as: motab-train --recipe toy")
    if argv[0] in verbs:
        return verbs[argv[0]].parse_intermixed_args(argv[1:])
    if argv[0].startswith("-") or "=" in argv[0]:
        return verbs["train"].parse_intermixed_args(argv)
    raise UserError(f"'{argv[0]}' is not a verb. {nearest(argv[0], verbs)}")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    set_up_logging(notes_to_stdout=False)
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
        set_up_logging(notes_to_stdout=args.verb in _ENGINE_VERBS)
        args.handler(args)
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
    log.error("%s", message)
    stopping.tell_caller(status, message)
    return status


def run() -> NoReturn:
    stopping.follow_launcher()
    status = main()
    if "motab_train.base.world" not in sys.modules:
        sys.exit(status)
    # Our files are closed. The libraries' exit handlers can wait for ranks that have gone.
    sys.stdout.flush()
    os._exit(status)
