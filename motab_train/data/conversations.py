"""Ready-made conversations, each of which ends with the assistant's reply."""

from dataclasses import replace

from motab_train.config.settings import DataSettings
from motab_train.data.columns import QUESTION_COLUMNS, find
from motab_train.data.dialogue import CHAT_COLUMNS, as_turns, content_text, reply_text
from motab_train.data.load import read_questions
from motab_train.data.parse import RowParser, cell
from motab_train.data.question import Question
from motab_train.data.rows import BadRow, Row

_REPLY_COLUMNS = ("completion", "response", "output", "chosen")


class _Parser(RowParser):
    """Leaves the reply in `solution`."""

    def select(self, columns: list[str]) -> list[str]:
        return columns

    select_in_shard = select

    def _note_all(self, questions: list[Question]) -> None:
        """Here a question may well come with several replies."""

    def parse(self, location: str, position: int, row: Row) -> Question | None:
        # Beside a dialogue, `prompt` is only its first message, and `answer` is no reply.
        chat, asked = find(row, CHAT_COLUMNS)[:1], find(row, QUESTION_COLUMNS)
        replies = find(row, _REPLY_COLUMNS if chat else (*_REPLY_COLUMNS, "solution", "answer"))
        kept = {c: row[c] for c in row if c in chat or c not in (*replies, *(chat and asked))}
        if (question := super().parse(location, position, kept)) is None:
            return None
        for column in (*chat, *replies, *asked[:1]):
            turns = as_turns(column, value := cell(row, column))
            if reply := reply_text(turns) if turns else column in replies and content_text(value):
                return replace(question, solution=reply)
        raise BadRow("it does not end with the assistant's reply", "Add one.", location)


def read_conversations(path: str) -> list[tuple[Question, str]]:
    """Each with its reply, whose reasoning, if it has any, is between <think> and </think>."""
    questions, _ = read_questions(_Parser(DataSettings(path=path)))
    return [(replace(q, solution=None), q.solution or "") for q in questions]
