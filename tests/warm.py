"""Whole runs of tiny models, in one other process that keeps its engines between them."""

import logging
import os
import shutil
from contextlib import closing
from pathlib import Path

import support

TINY = support.ROOT / "tests/released/tiny"
_engines = None


def workspace(folder):
    """The tiny recipe with its question files, which a test may edit. Returns its arguments."""
    for name in ("recipe.yaml", "questions.jsonl", "test.jsonl"):
        shutil.copy(TINY / name, folder)
    return {"student.model": TINY / "student", "teacher.model": TINY / "teacher", "data.limit": 6}


def run(folder, recipe, keys, verb="train"):
    """What `launch` does. Returns the exit status and the messages."""
    global _engines
    from motab_train.commands.verbs import work
    from motab_train.config.recipe import load_recipe
    from motab_train.distributed.world import World
    from motab_train.errors import RunError, UserError
    from motab_train.run.checks import check_folder
    from motab_train.run.engines import Engines
    from motab_train.run.launch import run_on
    from motab_train.run.placing import check_fit
    from motab_train.run.preflight import prepare
    from motab_train.run.setup import Verb
    from motab_train.run.start import new_trainer
    from motab_train.store.migrations import recipe_as_begun
    from motab_train.store.run_dir import RunDir

    def work_from_the_start(run):
        if verb is not Verb.TRAIN and _engines.probe:  # a command's engine is untrained
            with closing(new_trainer(run, TINY / "student")) as trainer:
                _engines.start(run, None)
                _engines.sync(trainer)
        work(run)

    os.chdir(folder)
    said = _listen()
    try:
        written, verb = load_recipe(str(recipe), [f"{k}={v}" for k, v in keys.items()]), Verb(verb)
        written = recipe_as_begun(written) if verb.owns_run else written
        check_folder(place := RunDir(Path(written.output_dir)), verb)
        with place.locked():
            if setup := prepare(written, check_fit(written, verb), verb):
                _engines = _engines or Engines(World())
                run_on(_engines, setup, work_from_the_start)
    except (UserError, RunError) as error:
        return 2 if isinstance(error, UserError) else 1, "\n".join([*said, str(error)])
    return 0, "\n".join(said)


def compare(folder, file, overrides):
    """What a study's worker does. Returns the messages."""
    global _engines
    from motab_train.config.study import load_study
    from motab_train.distributed.world import World
    from motab_train.run.engines import Engines
    from motab_train.study.checks import check_study
    from motab_train.study.runs import Schedule, work_on
    from motab_train.study.supervisor import Progress

    os.chdir(folder)
    said = _listen()
    study, progress = load_study(file, overrides), Progress()
    check_study(study)
    _engines = _engines or Engines(World())
    work_on(_engines, Schedule(study, progress))
    assert progress.done, "the study needs another student engine"
    return "\n".join(said)


def _listen():
    said, log = [], logging.getLogger("motab_train")
    log.handlers, log.propagate = [logging.Handler()], False
    log.handlers[0].emit = lambda record: said.append(record.getMessage())
    log.setLevel(logging.INFO)
    return said


def end():
    if _engines:
        _engines.close()
    os._exit(0)
