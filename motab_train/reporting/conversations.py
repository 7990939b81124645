"""Samples as conversations, checked by rendering them through the student's own template."""

import datetime
import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import partial
from itertools import product
from typing import Any

from motab_train import toy
from motab_train.chat import ChatModel
from motab_train.chat.formats import REASONING_FIELDS
from motab_train.chat.template import Message, TemplateRefusal
from motab_train.config.recipe import load_recipe
from motab_train.errors import UserError
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory

log = logging.getLogger(__name__)


class Fault(Enum):
    """Why a conversation does not render to its sample's tokens, mildest first."""

    SPLIT = "the text is the same, but encoding it again gives other tokens"
    ENDING = "the template ends the turn with another token"
    RESPONSE = "the template changes the response, for example by trimming its whitespace"
    PROMPT = "the template renders what precedes the response differently"
    REASONING = "the template drops the reasoning, so a trainer would not learn it"
    REFUSED = "the template refuses the conversation"
    NO_TEMPLATE = "the student has no chat template"


def student_of(run: RunDir) -> ChatModel | None:
    """From the run's own copies where it has any, since the original may have moved."""
    try:
        if not (run.path / "recipe.yaml").exists() or (info := run.info()) is None:
            raise UserError(f"{run.path} has no recipe.yaml or no run.json.")
        recipe = load_recipe(str(run.path / "recipe.yaml"))
        copies = [run.path / "final", *sorted(run.path.glob("round_*/student"))]
        copy = next((str(path) for path in copies if (path / "config.json").exists()), None)
        return ChatModel.load(
            copy or toy.resolve(recipe.student.model),
            recipe.student.format,
            date=datetime.date.fromisoformat(info.date),
            trust_remote_code=recipe.trust_remote_code,
            config_overrides=recipe.student.hf_overrides,
        )
    except UserError as error:
        log.warning("The samples cannot be checked against the student's template. %s", error)
        return None


class Conversations:
    """Makes the rows of the text formats, and counts those that do not render as trained."""

    def __init__(self, student: ChatModel | None) -> None:
        self._student = student
        self._needs_own = student is not None and _variables_matter(student)
        self.faults: Counter[Fault] = Counter()

    def messages(self, sample: Trajectory) -> dict[str, object]:
        messages, variables = self._closest(sample, rich=True)
        return {"messages": messages} | ({"chat_template_kwargs": variables} if variables else {})

    def alpaca(self, sample: Trajectory) -> dict[str, object]:
        (*earlier, user, assistant), _ = self._closest(sample, rich=False)
        row = {"instruction": user["content"], "input": "", "output": assistant["content"]}
        if earlier and earlier[0]["role"] == "system":
            row["system"] = earlier.pop(0)["content"]
        if [turn["role"] for turn in earlier] != ["user", "assistant"] * (len(earlier) // 2):
            raise UserError(
                f"The earlier turns of question {sample.question_id} are not pairs of a user's "
                "and an assistant's, which is all that alpaca can hold. Use --format messages."
            )
        texts = [turn["content"] for turn in earlier]
        return row | ({"history": [*zip(texts[::2], texts[1::2], strict=True)]} if texts else {})

    def say_what_differs(self, written: int) -> None:
        for fault, count in self.faults.most_common():
            log.warning(
                "%s of %s samples do not render to the tokens that this run trained on: %s. "
                "--format tokens keeps them exactly.",
                *(f"{count:,}", f"{written:,}", fault.value),
            )

    def _closest(self, sample: Trajectory, rich: bool) -> tuple[list[Message], dict[str, Any]]:
        """With `rich`, a row may also hold a field for the reasoning, and template variables."""
        student, question = self._student, sample.prompt or sample.question
        if student is None or not student.template.source:
            self.faults.update([Fault.NO_TEMPLATE] if student else [])
            turns = [*sample.history, ("user", question)]
            turns.append(("assistant", sample.reasoning_open + sample.text))
            return [{"role": role, "content": text} for role, text in turns], {}

        own = dict(student.format.template_kwargs)
        asked = student.template.messages(sample.history, question, own)
        reasoning, answer = _split(student, sample)
        replies = list(_replies(student, sample, reasoning, answer, rich))
        tried = []
        for variables, reply in product([own, {}] if rich and self._needs_own else [{}], replies):
            messages = [*asked, {"role": "assistant"} | reply]
            fault = _fault(student, sample, reasoning, messages, variables)
            tried.append((fault, messages, variables))
            if fault in (None, Fault.SPLIT):
                break
        fault, messages, variables = min(tried, key=lambda one: [None, *Fault].index(one[0]))
        self.faults.update([fault] if fault else [])
        return messages, variables


def _variables_matter(student: ChatModel) -> bool:
    """Qwen3's switch for thinking changes only the generation prompt; Gemma 4's changes more."""
    turns = [{"role": role, "content": "1"} for role in ("user", "assistant")]
    render = partial(student.template.render, turns, prompt=False)
    try:
        return render(student.format.template_kwargs) != render({})
    except TemplateRefusal:
        return bool(student.format.template_kwargs)


def _split(student: ChatModel, sample: Trajectory) -> tuple[str, str]:
    """The reasoning and the answer, less the whitespace that belongs to the close."""
    written = student.format.reasoning_close
    if not written:
        return "", sample.text
    end = len(sample.token_ids) - sample.finished
    response = student.vocabulary.spell(sample.token_ids[sample.prompt_length : end])
    if (close := student.find_close(response)) is None:
        return sample.text, ""
    before, _, after = written.partition(written.strip())
    return (
        response.data[: close[0]].decode(errors="replace").removesuffix(before),
        response.data[close[1] :].decode(errors="replace").removeprefix(after),
    )


def _replies(
    student: ChatModel, sample: Trajectory, reasoning: str, answer: str, rich: bool
) -> Iterator[Message]:
    """The ways of writing the assistant's turn, plainest first."""
    yield {"content": sample.reasoning_open + sample.text}
    if not sample.reasoning_open and sample.text.startswith(" "):
        yield {"content": sample.text[1:]}  # Mistral's template writes that space itself
    if rich and student.format.thinks:
        for field in REASONING_FIELDS:
            yield {field: reasoning, "content": answer}


def _fault(
    student: ChatModel,
    sample: Trajectory,
    reasoning: str,
    messages: list[Message],
    variables: Mapping[str, Any],
) -> Fault | None:
    """What the template adds after the sample's last token, such as a newline, is no fault."""
    try:
        text = student.template.render(messages, variables, prompt=False)
    except TemplateRefusal:
        return Fault.REFUSED
    if sample.text not in text:
        return Fault.RESPONSE if reasoning.strip() in text else Fault.REASONING
    trained = sample.token_ids
    ids = student.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
    if ids[: len(trained)] == trained:
        return None
    read = student.decode(ids)
    if read.startswith(student.decode(trained)):
        return Fault.SPLIT
    if sample.finished and read.startswith(student.decode(trained[:-1])):
        return Fault.ENDING
    return Fault.PROMPT
