"""A function for each verb. Each imports what it needs, so that the quick ones stay quick."""

import json
import os
from argparse import Namespace
from typing import TYPE_CHECKING

from motab_train.errors import UserError
from motab_train.utils.files import expand_home

if TYPE_CHECKING:
    from motab_train.planning import Machine
    from motab_train.run.run import Run


def on_engines(args: Namespace) -> None:
    """`train`, and the other verbs that load models."""
    from motab_train.config.recipe import load_recipe
    from motab_train.run.launch import launch
    from motab_train.run.setup import Verb
    from motab_train.run.sources import recipe_of_final

    if args.recipe is None:  # `eval RUN`
        recipe = recipe_of_final(args.overrides)
    else:
        recipe = load_recipe(args.recipe, args.overrides)
    launch(Verb(args.verb), recipe, work)


def work(run: "Run") -> None:
    """What each rank does once it has been launched."""
    from motab_train.run.setup import Verb

    if run.verb.owns_run:
        from motab_train.run import rounds  # only these need DeepSpeed

        jobs = {Verb.TRAIN: rounds.train, Verb.SYNTHESIZE: rounds.synthesize}
    else:
        from motab_train.commands import measure

        jobs = {
            Verb.EVAL: measure.evaluate_student,
            Verb.CALIBRATE: measure.calibrate,
            Verb.ANALYZE: measure.analyze,
        }
    jobs[run.verb](run)


def plan(args: Namespace) -> None:
    from motab_train.commands.plan import print_plan
    from motab_train.config.recipe import load_recipe

    print_plan(load_recipe(args.recipe, args.overrides), _machine(args))


def compare(args: Namespace) -> None:
    from motab_train.config.study import load_study

    study = load_study(args.study, args.overrides)
    if args.dry_run:
        from motab_train.study.checks import dry_run

        print(dry_run(study, None if args.gpus is None else _machine(args)))
    elif args.gpus is not None:
        raise UserError("--gpus goes with --dry-run. To use several, start with accelerate launch.")
    elif is_study_worker():
        from motab_train.study import runs

        runs.work(study)
    else:
        from motab_train.study.supervisor import supervise

        supervise(study, ["compare", args.study, *args.overrides])


def is_study_worker() -> bool:
    """Whether `compare` started this process, and so reports its failure."""
    return "MOTAB_STUDY_WORKER" in os.environ


def fork(args: Namespace) -> None:
    from motab_train.run.fork import fork

    fork(args.run, args.round, args.out, args.overrides)


def serve(args: Namespace) -> None:
    from motab_train.config.recipe import load_recipe
    from motab_train.engines.environment import require_vllm, set_rank_environment

    require_vllm()
    set_rank_environment()
    from motab_train.commands.serve import check_host, serve, served_spec

    check_host(args.host)  # before the teacher is downloaded
    recipe = load_recipe(args.recipe, args.overrides)
    name = recipe.teacher.served_name or recipe.teacher_model
    serve(served_spec(recipe), name, args.host, args.port)


def fetch(args: Namespace) -> None:
    from motab_train.commands.fetch import fetch
    from motab_train.config.recipe import load_recipe
    from motab_train.store.run_dir import RunDir

    recipe = load_recipe(args.recipe, args.overrides)
    info = RunDir(expand_home(recipe.output_dir, "output_dir")).info()
    fetch(recipe, dict(info.revisions) if info else {})


def check(args: Namespace) -> None:
    from motab_train.commands.check import check

    check(args.overrides)


def recipes(args: Namespace) -> None:
    from motab_train.config.recipe import (
        describe,
        load_recipe,
        recipe_names,
        recipe_yaml,
        stages_of,
    )
    from motab_train.methods import check_method_name

    if args.recipe is None:
        width = max(map(len, recipe_names()))
        print("\n".join(f"{name:{width}}  {describe(name)}" for name in recipe_names()))
        return
    recipe = load_recipe(args.recipe, args.overrides)
    for stage in stages_of(recipe):
        check_method_name(stage.recipe.method)
    print(recipe_yaml(recipe), end="")


def questions(args: Namespace) -> None:
    from motab_train.config.recipe import from_overrides
    from motab_train.data import print_questions
    from motab_train.run.sources import built_in_name, locate

    # `limit=3` means `data.limit=3` here.
    overrides = [o if o.startswith(("data.", "seed=")) else f"data.{o}" for o in args.overrides]
    recipe = from_overrides(overrides)
    data = recipe.data.model_copy(update={"path": locate(args.file)})
    print_questions(data, recipe.seed, name=built_in_name(args.file))


def grade(args: Namespace) -> None:
    from motab_train.commands.grade import grade_file

    print(json.dumps(grade_file(args.file, args.grader)))


def show(args: Namespace) -> None:
    from motab_train.reporting.show import show

    show(args.run, args.round, args.eval, args.wrong, args.id, args.limit, args.details)


def report(args: Namespace) -> None:
    from motab_train.reporting.report import write_report

    print(write_report(args.runs))


def export(args: Namespace) -> None:
    from motab_train.reporting.export import export_samples

    count = export_samples(args.run, args.format, args.out, args.round, args.with_ids, args.force)
    print(f"Wrote {count:,} samples to {args.out}.")


def _machine(args: Namespace) -> "Machine":
    """The machine that --gpus, --gpu-memory and --nodes describe."""
    from motab_train.planning import Machine
    from motab_train.utils.machine import memory_limit

    if args.gpus == 0:
        return Machine(1, 1, memory_limit(), cuda=False)
    nodes = args.nodes or (args.gpus // 8 if args.gpus % 8 == 0 else 1)
    if not 1 <= nodes <= args.gpus or args.gpus % nodes or not 0 < args.gpu_memory < 1e6:
        raise UserError(
            "--gpus must be 0 or more, --gpu-memory above 0, and --nodes must divide --gpus."
        )
    return Machine(args.gpus // nodes, nodes, int(args.gpu_memory * 2**30), cuda=True)
