"""`data.overlap`: keeping the benchmarks' questions out of training."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from motab_train.config.settings import Recipe
from motab_train.data import Question, fill_prompt
from motab_train.data.question import ROW_FIELD
from motab_train.errors import UserError
from motab_train.evaluation.scoring import Benchmark
from motab_train.run.setup import Numbered
from motab_train.store.digests import digest
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory, read_trajectories

log = logging.getLogger(__name__)

_History = Sequence[tuple[str, str]]
_EARLIER = "a benchmark that the run had"


class HeldOut:
    """Questions match whatever their spacing and case. A paraphrase does not."""

    def __init__(self, benchmarks: Sequence[Benchmark], folder: RunDir) -> None:
        self._folder = folder
        # A run that has trained keeps them out, so that its rounds go on through the same list.
        self._earlier = set(folder.record().held_out) if folder.has_trained() else set()
        self._benchmark_of = dict.fromkeys(self._earlier, _EARLIER)
        for benchmark in benchmarks:
            for item in benchmark.items:
                for text in (item.question, item.prompt):
                    self._benchmark_of[_key(text, item.history)] = benchmark.name
        self.dropped: set[str] = set()
        self.notes: dict[str, None] = {}  # on those, each once for all stages

    def questions(self, recipe: Recipe, questions: Numbered) -> Numbered:
        """Those that may be trained on."""
        keys = [_question_key(recipe, question) for _, question in questions]
        out = self._drop(recipe, keys, "data.path")
        return [pair for pair, key in zip(questions, keys, strict=True) if key not in out]

    def conversations(self, recipe: Recipe, mix: Sequence[Trajectory]) -> list[Trajectory]:
        keys = [self._sample_key(recipe, sample) for sample in mix]
        out = self._drop(recipe, keys, "train.mix")
        return [sample for sample, key in zip(mix, keys, strict=True) if key not in out]

    def benchmark_with(self, recipe: Recipe, sample: Trajectory) -> str | None:
        return self._benchmark_of.get(self._sample_key(recipe, sample))

    def _drop(self, recipe: Recipe, keys: Sequence[str], source: str) -> set[str]:
        shared = [key for key in keys if key in self._benchmark_of]
        out = set(shared)
        if recipe.data.overlap == "keep":
            out &= self._earlier
            for name, count in self._by_benchmark(key for key in shared if key not in out):
                log.warning("%d training question(s) of %s are also in %s.", count, source, name)
        else:
            self._refuse_trained(recipe, out - self._earlier)
        dropped = self._by_benchmark(key for key in shared if key in out)
        if keys and out.issuperset(keys):
            raise UserError(
                f"Every question of {source} is also in {dropped[0][0]}, so none is left to train "
                "on. Hold some questions out, or set data.overlap=keep."
            )
        for name, count in dropped:
            line = f"{count:,} question(s) of {source} are in {name}, and are not trained on."
            self.notes[line] = None
        self.dropped |= out
        return out

    def _refuse_trained(self, recipe: Recipe, new: set[str]) -> None:
        if not (new and self._folder.has_trained()):
            return
        samples = (sample for file in self._trained_files() for sample in read_trajectories(file))
        trained = new & {self._sample_key(recipe, one) for one in samples if one.loss_spans}
        if trained:
            name, count = self._by_benchmark(trained)[0]
            raise UserError(
                f"{self._folder.path} has trained on {count:,} question(s) of {name}, so its score "
                "there would flatter it. Take that benchmark out, or set data.overlap=keep."
            )

    def _trained_files(self) -> Iterator[Path]:
        for pattern in ("mix*.jsonl", "round_*/trajectories.jsonl", "round_*/batch_?????.jsonl"):
            yield from self._folder.path.glob(pattern)

    def _by_benchmark(self, keys: Iterable[str]) -> list[tuple[str, int]]:
        return Counter(self._benchmark_of[key] for key in keys).most_common()

    def _sample_key(self, recipe: Recipe, sample: Trajectory) -> str:
        """That of its first user's turn that is held out, if any is."""
        shows_row = sample.prompt and ROW_FIELD.search(recipe.data.prompt)
        last = _key(sample.prompt if shows_row else sample.question, sample.history)
        if sample.method != "mix":
            return last
        turns = enumerate(sample.history)
        earlier = [_key(text, sample.history[:n]) for n, (role, text) in turns if role == "user"]
        return next((key for key in earlier if key in self._benchmark_of), last)


def _question_key(recipe: Recipe, question: Question) -> str:
    """Where `data.prompt` shows a passage, the same words may be another question."""
    prompt = recipe.data.prompt
    text = fill_prompt(prompt, question) if ROW_FIELD.search(prompt) else question.question
    return _key(text, question.history)


def _key(text: str, history: _History) -> str:
    said = [earlier for role, earlier in history if role != "system"]
    return digest("".join("".join([*said, text]).casefold().split()))
