import fcntl
import logging
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from hypothesis import settings

from motab_train import toy
from motab_train.engines.environment import defer_garbage_collection, set_rank_environment

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
# vLLM's default. Importing trl would lower it, for every process that later tests start.
os.environ["VLLM_LOGGING_LEVEL"] = "INFO"
set_rank_environment()  # which also turns vLLM's usage statistics off
defer_garbage_collection()
pytest.register_assert_rewrite("support", "oracle", "kills")

settings.register_profile("seeded", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    if named := os.environ.get("MOTAB_PUBLIC_DATA"):
        return Path(named)
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("set MOTAB_PUBLIC_DATA to a folder with aime24.jsonl and math500.jsonl")
    return folder


@pytest.fixture(scope="session")
def toy_student():
    return toy.resolve("toy:student")


@pytest.fixture(scope="session")
def toy_teacher():
    return toy.resolve("toy:teacher")


@pytest.fixture(autouse=True)
def plain_logging():
    """`cli.main` takes over the package's logger, which would hide later tests' messages."""
    yield
    logger = logging.getLogger("motab_train")
    logger.handlers, logger.propagate, logger.level = [], True, logging.NOTSET


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, toy_student, toy_teacher):
    """The folder and output of the small toy run on a number of ranks."""
    import support

    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def run(ranks):
        folder = shared / f"unbroken{ranks}"
        output = folder.with_suffix(".out")
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not output.exists():
                output.write_text(support.run(*support.small(folder), ranks=ranks))
        return folder, output.read_text()

    return run


@pytest.fixture(scope="session")
def warm_process():
    import warm

    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool
        pool.submit(warm.end).exception()


@pytest.fixture
def tiny(warm_process, tmp_path):
    """Runs the tiny recipe in `tmp_path`, into `run/` by default, and returns what it said."""
    import warm

    base = warm.workspace(tmp_path)

    def run(keys=(), status=0, verb="train", recipe="recipe.yaml"):
        own = (base if recipe == "recipe.yaml" else {}) | dict(keys)
        ended, said = warm_process.submit(warm.run, tmp_path, recipe, own, verb).result(600)
        assert status is None or ended == status, said
        return said if status is not None else (ended, said)

    return run
