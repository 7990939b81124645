"""The command line. Each verb imports what it needs, so that the quick ones stay quick."""

import argparse
import errno
import io
import json
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from motab_train import __version__
from motab_train.distributed import stopping
from motab_train.errors import Interrupted, RunError, UserError, nearest
from motab_train.utils.console import is_main_rank, log, set_up_logging

if TYPE_CHECKING:
    from motab_train.planning import Machine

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


def _compare(args: argparse.Namespace) -> None:
    from motab_train.study.file import load_study

    study = load_study(args.study, args.overrides)
    if args.dry_run:
        from motab_train.study.checks import dry_run

        print(dry_run(study, None if args.gpus is None else _machine(args)))
    elif args.gpus is not None:
        raise UserError("--gpus goes with --dry-run. To use several, start with accelerate launch.")
    elif _is_worker():
        from motab_train.study.runs import work

        work(study)
    else:
        from motab_train.study.supervisor import supervise

        supervise(study, ["compare", args.study, *args.overrides])


def _is_worker() -> bool:
    """Whether `compare` started this process, and so reports its failure."""
    return "MOTAB_STUDY_WORKER" in os.environ


def _fork(args: argparse.Namespace) -> None:
    from motab_train.run.fork import fork

    fork(args.run, args.round, args.out, args.overrides)


def _serve(args: argparse.Namespace) -> None:
    from motab_train.commands.serve import served_spec
    from motab_train.config.recipe import load_recipe
    from motab_train.engines.environment import set_rank_environment

    set_rank_environment()
    recipe = load_recipe(args.recipe, args.overrides)
    spec = served_spec(recipe)
    from motab_train.commands.serve import serve

    serve(spec, recipe.teacher.served_name or recipe.teacher_model, args.host, args.port)


def _fetch(args: argparse.Namespace) -> None:
    from motab_train.commands.fetch import fetch
    from motab_train.config.recipe import load_recipe
    from motab_train.store.run_dir import RunDir

    recipe = load_recipe(args.recipe, args.overrides)
    info = RunDir(Path(recipe.output_dir).expanduser()).info()
    fetch(recipe, dict(info.revisions) if info else {})


def _check(args: argparse.Namespace) -> None:
    from motab_train.commands.check import check

    check(args.overrides)


def _show(args: argparse.Namespace) -> None:
    from motab_train.reporting.show import show

    show(args.run, args.round, args.eval, args.wrong, args.id, args.limit)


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
    from motab_train.data import print_questions
    from motab_train.run.sources import built_in_name, locate

    # `limit=3` means `data.limit=3` here.
    overrides = [o if o.startswith(("data.", "seed=")) else f"data.{o}" for o in args.overrides]
    recipe = from_overrides(overrides)
    print_questions(
        recipe.data.model_copy(update={"path": locate(args.file)}),
        recipe.seed,
        name=built_in_name(args.file),
    )


def _machine(args: argparse.Namespace) -> "Machine":
    from motab_train.planning import Machine
    from motab_train.utils import machine as host

    if args.gpus == 0:
        return Machine(1, 1, host.memory_limit(), cuda=False)
    nodes = args.nodes or (args.gpus // 8 if args.gpus % 8 == 0 else 1)
    if not 1 <= nodes <= args.gpus or args.gpus % nodes or not 0 < args.gpu_memory < 1e6:
        raise UserError(
            "--gpus must be 0 or more, --gpu-memory above 0, and --nodes must divide --gpus."
        )
    return Machine(args.gpus // nodes, nodes, int(args.gpu_memory * 2**30), cuda=True)


def _plan(args: argparse.Namespace) -> None:
    from motab_train.config.recipe import load_recipe
    from motab_train.planning import make_plan
    from motab_train.run.preflight import Verb, uses_teacher
    from motab_train.run.sources import count_questions, count_responses, located

    recipe = load_recipe(args.recipe, args.overrides)
    machine = _machine(args)
    teacher = uses_teacher(recipe, Verb.TRAIN)
    recipe = located(recipe, teacher=teacher, questions=False)
    plan = make_plan(recipe, machine, teacher=teacher)
    print(plan.render(count_questions(recipe), count_responses(recipe)))
    if not plan.fits:
        raise UserError("The recipe does not fit; the plan says what to change.")


def _grade(args: argparse.Namespace) -> None:
    from motab_train.commands.grade import grade_file

    print(json.dumps(grade_file(args.file, args.grader)))


def _report(args: argparse.Namespace) -> None:
    from motab_train.reporting.report import write_report

    print(write_report(args.runs))


def _export(args: argparse.Namespace) -> None:
    from motab_train.reporting.export import export_samples

    count = export_samples(args.run, args.format, args.out, args.round, args.with_ids)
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
    plan.add_argument("--gpus", type=int, default=8, help="in all, or 0 for this CPU (default: 8)")
    compare = add("compare", "run a study's arms over seeds, and compare them", _compare)
    compare.add_argument("study", metavar="NAME_OR_FILE")
    compare.add_argument("--dry-run", action="store_true", help="check it, and list its runs")
    compare.add_argument(
        "--gpus", type=int, help="plan a dry run for so many, not for this machine"
    )
    for verb in (plan, compare):
        verb.add_argument("--gpu-memory", type=float, default=80, metavar="GIB", help="default: 80")
        verb.add_argument("--nodes", type=int, help="default: one for every 8 GPUs")
    fork = add("fork", "make a new run from another's first rounds", _fork)
    fork.add_argument("run", type=Path)
    fork.add_argument("--round", type=int, required=True, help="the last round to keep")
    fork.add_argument("--out", type=Path, required=True, metavar="DIR")
    serve = add("serve", "serve teacher.model to several runs, with the fused scorer", _serve)
    serve.add_argument("--host", default="127.0.0.1", help="default: 127.0.0.1")
    serve.add_argument("--port", type=int, default=8000, help="default: 8000")
    fetch = add(
        "fetch", "download all that a recipe needs, for a machine without a network", _fetch
    )
    check = add("check", "try this machine with the toy models, and print a report", _check)
    with_recipe += [plan, serve, fetch]
    for verb in with_recipe:
        verb.add_argument("--recipe", required=True, metavar="NAME_OR_FILE")
    recipes = add("recipes", "list the recipes, or print one resolved", _recipes)
    recipes.add_argument("recipe", nargs="?", metavar="NAME_OR_FILE")
    questions = add("questions", "print a file's questions as they will be read", _questions)
    questions.add_argument("file")
    for verb in (*with_recipe, check, compare, fork, recipes, questions):
        verb.add_argument("overrides", nargs="*", metavar="key=value")
    grade = add("grade", "grade responses against answers", _grade)
    grade.add_argument("file", type=Path)
    grade.add_argument("--grader", metavar="FILE.py:NAME", help="your own function")
    show = add("show", "print a round's trajectories, or its graded answers", _show)
    show.add_argument("run", type=Path)
    show.add_argument("--round", type=int, help="default: the last; 0 is before training")
    show.add_argument("--eval", metavar="BENCHMARK", help="print the answers to this benchmark")
    show.add_argument("--wrong", action="store_true", help="only wrong, breached or filtered ones")
    show.add_argument("--id", help="an entry's id, or its question's")
    show.add_argument("--limit", type=int, default=10, help="default: 10")
    add("report", "write report.html", _report).add_argument("runs", nargs="+", type=Path)
    export = add("export", "write a run's samples for another trainer", _export)
    export.add_argument("run", type=Path)
    export.add_argument("--format", required=True, choices=("messages", "alpaca", "tokens"))
    export.add_argument("--out", required=True, type=Path)
    export.add_argument("--round", type=int, help="default: every finished round")
    export.add_argument("--with-ids", action="store_true", help="add the id, round and breach")
    return parser, verbs.choices


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, verbs = _parsers()
    if not argv or argv[0] in ("-h", "--help", "--version"):
        parser.parse_args(argv)
        parser.error("give a verb or a recipe, such as: motab-train --recipe toy")
    if argv[0].startswith("-") or "=" in argv[0]:
        argv = ["train", *argv]
    if argv[0] not in verbs:
        raise UserError(f"'{argv[0]}' is not a verb. {nearest(argv[0], verbs)}")
    args, unknown = verbs[argv[0]].parse_known_intermixed_args(argv[1:])
    if unknown:
        hint = ". Set a recipe's keys as key=value, such as seed=1" if "overrides" in args else ""
        verbs[argv[0]].error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    set_up_logging(notes_to_stdout=False)
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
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
    if not _is_worker():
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
