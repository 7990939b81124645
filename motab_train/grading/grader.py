"""Grading a response against a gold answer, under a hard deadline."""

import json
import logging
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Self

from motab_train.data import Question, listed_options
from motab_train.errors import RunError, UserError
from motab_train.grading.answers import reply_of
from motab_train.grading.comparison import Comparison, Verdict
from motab_train.grading.user_grader import UserFunction

logger = logging.getLogger(__name__)

# Stored scores carry this number. Raise it with any change that can alter a verdict.
VERSION = 6
_WORKER = Path(__file__).with_name("verify_worker.py")


class Grader:
    """Compares answers with math-verify, in a process that starts when it is first needed.

    `seconds` are that process's own CPU time, so that no verdict depends on the machine's load.
    `function` names a user's grader, which `judge` then uses instead.
    Calls block, and may come from any thread.
    """

    def __init__(self, seconds: float = 5, function: str | None = None) -> None:
        if seconds <= 0:
            raise ValueError("the grading deadline must be positive")
        self.seconds = seconds
        self.function = function
        self._function = UserFunction(function, seconds) if function else None
        self._worker: subprocess.Popen[str] | None = None
        self._comparison = Comparison(self._ask)
        # Linux kills the worker when the *thread* that started it ends, so one thread of our own
        # starts it. That also puts the requests in a queue.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="grader")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Waits for the comparison under way, if any, and ends the worker."""
        self._thread.shutdown(cancel_futures=True)
        self._stop()
        if self._function:
            self._function.stop()

    def check(self) -> None:
        """Loads the user's function now, so that a fault in it does not wait for a response."""
        if self._function:
            self._thread.submit(self._function.load).result()

    def can_judge(self, question: Question) -> bool:
        return self._function is not None or question.answer is not None

    def judge(self, question: Question, response: str, finished: bool = True) -> Verdict:
        """The verdict of the user's function, or else of the question's answer.

        Of a response that was cut off, only a box, a tag or a statement is taken for an answer.
        """
        reply = reply_of(response)
        if self._function is None:
            if question.answer is None:
                raise UserError(
                    f"Question '{question.id}' has no answer to grade against. Give it one, set "
                    "data.answer_column, or set `grader`."
                )
            asked = question.question
            options = listed_options(asked)
            return self._comparison.verdict(question.answer, reply, options, finished, asked)
        if not reply:
            return Verdict(False, None, "no_answer")
        # A question that was made in code has no row but its own fields.
        own_fields = {"id": question.id, "question": question.question, "answer": question.answer}
        named = f"question '{question.id}'"
        if question.question:
            named += f" ({question.question[:60]!r})"
        call = self._thread.submit(self._function, reply, question.row or own_fields, named)
        correct, feedback = call.result()
        return Verdict(correct, None, "ok", feedback)

    def parses(self, answer: str) -> bool:
        """Whether a gold answer can be graded against."""
        return self._comparison.parses(answer)

    def grade(self, answer: str, response: str, finished: bool = True) -> Verdict:
        """Whether the last answer after the reasoning in `response` equals the gold `answer`."""
        return self._comparison.verdict(answer, reply_of(response), {}, finished)

    def _ask(self, *texts: str) -> bool | None:
        """The worker's reply, or None when the question killed it."""
        return self._thread.submit(self._exchange, texts).result()

    def _exchange(self, texts: tuple[str, ...]) -> bool | None:
        """A worker's death is the question's fault only if it ran out of time, or crashes again."""
        for _ in range(2):
            worker = self._running_worker()
            assert worker.stdin and worker.stdout
            with suppress(BrokenPipeError):
                print(json.dumps(texts), file=worker.stdin, flush=True)
            reply = worker.stdout.readline()
            if reply:
                return bool(json.loads(reply))
            status = worker.wait()
            if status == -signal.SIGPROF:
                return None
        if status in (-signal.SIGKILL, -signal.SIGALRM):
            raise RunError(
                f"The grading process was killed or starved twice (status {status}). Free some of "
                "the machine's memory and cores, and run the same command again."
            )
        logger.warning(
            "The grading process ended with status %d on %.80r, which counts as a timeout.",
            status,
            texts[-1],
        )
        return None

    def _running_worker(self) -> subprocess.Popen[str]:
        if self._worker is None or self._worker.poll() is not None:
            self._stop()
            self._worker = self._start()
        return self._worker

    def _start(self) -> subprocess.Popen[str]:
        worker = subprocess.Popen(
            [sys.executable, "-P", str(_WORKER), str(self.seconds)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # A BLAS thread per core would use up the worker's address space on a large machine.
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            # Ctrl-C would otherwise turn the verdict under way into a timeout.
            start_new_session=True,
        )
        assert worker.stdout
        if "ready\n" not in worker.stdout:
            worker.communicate()
            raise RunError(
                f"The grading process did not start (status {worker.returncode}). "
                f"Check that `{sys.executable} -c 'import math_verify'` works."
            )
        return worker

    def _stop(self) -> None:
        if self._worker is not None:
            with suppress(BrokenPipeError), self._worker:
                self._worker.kill()
            self._worker = None
