"""Ready-made conversations for `train.mix`: their turns, and which of them are to be trained."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from motab_train.config.settings import DataSettings
from motab_train.data import dialogue
from motab_train.data.cells import Cell, Row, as_text, cell_at, plain_name
from motab_train.data.columns import QUESTION_COLUMNS, find_all
from motab_train.data.parse import RowParser
from motab_train.data.question import Question
from motab_train.data.rows import BadRow

_REPLY_COLUMNS = ("completion", "response", "output", "chosen", "attempt")
_REASONING_COLUMN = re.compile(
    r"(\w*?)(?:reasoning(?:content|trace)?|thinking(?:trajector(?:y|ies))?|thoughts?|cot"
    r"|chainofthought|rationale)"
)
_SWITCH = re.compile("on|off|true|false|none|low|medium|high", re.IGNORECASE)  # is no reasoning
# On a turn or a row, these say whether it is trained on.
_FLAGS = (
    "weight", "loss", "lossmask", "steplossmask", "lossscale", "lossweight", "train", "training",
    "trainable", "label",
)  # fmt: skip
_UNTRAINED = "marked as not to be trained"


@dataclass(frozen=True)
class Turn:
    role: str
    text: str
    reasoning: str = ""
    weight: float | None = None  # None if the row does not say


@dataclass(frozen=True)
class Reply:
    """A turn of the assistant's that is to be trained, with all that it answers."""

    question: Question
    text: str
    reasoning: str = ""  # if the row keeps it apart from the text


class ConversationParser(RowParser):
    """Collects each row's last reply, and any earlier one that is marked to be trained."""

    holds_questions = False

    def __init__(self, data: DataSettings) -> None:
        super().__init__(data)
        self.replies: list[Reply] = []
        self.skipped: Counter[str] = Counter()  # rows, by cause

    def parse(self, location: str, position: int, row: Row) -> Question | None:
        chat = find_all(row, dialogue.CHAT_COLUMNS)[:1]
        asking = find_all(row, QUESTION_COLUMNS)
        reasoning, writer = _reasoning_in(row)
        # A set with several models' answers names a model's columns alike.
        names = [f"{writer}{name}" for name in (*_REPLY_COLUMNS, "solution")] if writer else []
        # Beside a dialogue, `prompt` is only its first message, and `answer` is no reply.
        replies = find_all(
            row, (*names, *_REPLY_COLUMNS, *(() if chat else ("solution", "answer")))
        )
        hidden = {*replies, *(asking if chat else ())} - set(chat)
        request = {column: value for column, value in row.items() if column not in hidden}
        question = self.question_of(location, position, request)
        if question is None:
            return None
        try:
            asked = cell_at(row, (chat or asking)[0])
            turns = _joined(_own_turns(question, asked), _reply_turns(row, replies), asked)
        except BadRow as fault:
            raise BadRow(fault.cause, fault.fix, location) from None
        if turns[-1].role != "assistant":
            raise BadRow("it does not end with the assistant's reply", "Add one.", location)
        turns[-1] = replace(turns[-1], reasoning=turns[-1].reasoning or reasoning)

        weights = [_weight(row), *(turn.weight for turn in turns if turn.role == "assistant")]
        if set(weights) - {None, 0, 1}:
            self.warnings.add(location, "has a weight other than 0 or 1, which is read as 1")
        found = [] if _weight(row) == 0 else list(_trained(question, turns))
        self.replies += found
        if not found:
            self.skipped[_UNTRAINED] += 1
        return question

    def select(self, columns: list[str]) -> list[str]:
        return columns

    def select_in_shard(self, columns: list[str]) -> list[str]:
        return columns


def _reasoning_in(row: Row) -> tuple[str, str]:
    """The reasoning in a column of its own, and what that column's name begins with."""
    for column, value in row.items():
        match = _REASONING_COLUMN.fullmatch(plain_name(column))
        parts = value if isinstance(value, list) else [value]
        if match and all(type(part) is str for part in parts):
            text = "\n\n".join(parts).strip()
            if text and not _SWITCH.fullmatch(text):
                return text, match[1]
    return "", ""


def _weight(mapping: Row) -> float | None:
    for key, value in mapping.items():
        text = (as_text(value) or "").strip().casefold() if plain_name(key) in _FLAGS else ""
        if text in ("true", "false"):
            return float(text == "true")
        if re.fullmatch(r"-?\d+(?:\.\d*)?", text) and (plain_name(key) != "label" or text == "0"):
            return max(0.0, float(text))
    return None


def _turn(message: Row) -> Turn:
    role = dialogue.role_of(message)
    return Turn(
        role, dialogue.text_of(message) or "", dialogue.reasoning_of(message), _weight(message)
    )


def _own_turns(question: Question, asked: Cell) -> list[Turn]:
    """As the question was read, with what only its messages hold: marks, reasoning and replies."""
    turns = [Turn(role, text) for role, text in (*question.history, ("user", question.question))]
    messages = [_turn(message) for message in dialogue.as_turns("", asked) or ()]
    messages = [message for message in messages if message.role != "system"]
    users = [index for index, message in enumerate(messages) if message.role == "user"]
    if not users:
        return turns
    earlier = messages[: users[-1]]
    turns[-1 - len(earlier) : -1] = earlier
    return [*turns, *messages[users[-1] + 1 :]]


def _reply_turns(row: Row, columns: tuple[str, ...]) -> list[Turn]:
    for column in columns:
        value = cell_at(row, column)
        messages = dialogue.as_turns(column, value)
        if messages:
            return [_turn(message) for message in messages]
        turn = _turn({"role": "assistant", "content": value})
        if turn.text:
            return [turn]
    return []


def _joined(own: list[Turn], reply: list[Turn], asked: Cell) -> list[Turn]:
    """A reply's column may repeat the turns before it, as a preference set's `chosen` does."""
    if own[-1].role == "assistant" and (not reply or reply[-1].text == own[-1].text):
        return own
    system = [turn for turn in (*own, *reply) if turn.role == "system"][:1]
    own, reply = ([turn for turn in turns if turn.role != "system"] for turns in (own, reply))
    if not reply or reply[0].role != "user":
        return [*system, *own, *reply]
    said = [turn.text.strip() for turn in reply if turn.role == "user"]
    is_repeated = all(turn.text.strip() in said for turn in own if turn.role == "user")
    opens_alike = (as_text(asked) or "").strip() == said[0]  # and `own` has its passage or options
    if is_repeated:
        return [*system, *reply]
    return [*system, *own, *(reply[1:] if opens_alike else reply)]


def _trained(question: Question, turns: list[Turn]) -> Iterator[Reply]:
    """The assistant's turns in a row are one reply."""
    runs = [list(run) for _, run in groupby(turns, key=lambda turn: turn.role)]
    history = [(run[0].role, "\n\n".join(turn.text for turn in run)) for run in runs]
    wanted = [
        index
        for index, run in enumerate(runs)
        if index and runs[index - 1][0].role == "user" and run[0].role == "assistant"
        if run[0].weight != 0
    ]
    for index in wanted:
        if index != wanted[-1] and runs[index][0].weight is None:
            continue
        own = [turn for turn in runs[index] if turn.weight != 0]
        _, text = history[index - 1]
        asked = Question(question.id, text, history=tuple(history[: index - 1]))
        reasoning = "\n\n".join(turn.reasoning for turn in own if turn.reasoning)
        yield Reply(asked, "\n\n".join(turn.text for turn in own if turn.text), reasoning)
