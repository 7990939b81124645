"""Ready-made conversations, each of which ends with the assistant's reply."""

from dataclasses import replace

from motab_train.config.settings import DataSettings
from motab_train.questions.columns import QUESTION_COLUMNS, _find
from motab_train.questions.dialogue import _CHAT_COLUMNS, _reply, as_turns, content_text
from motab_train.questions.load import read_questions
from motab_train.questions.parse import RowParser, _cell
from motab_train.questions.question import Question
from motab_train.questions.rows import BadRow, Row

_REPLY_COLUMNS = ("completion", "response", "output", "chosen", "solution", "answer")


class _Parser(RowParser):
    """Leaves the reply in `solution`."""

    def select(self, columns: list[str]) -> list[str]:
        return columns

    select_in_shard = select

    def parse(self, location: str, position: int, row: Row) -> Question | None:
        # Beside a dialogue, `prompt` is only its first message.
        asked = _find(row, (*_CHAT_COLUMNS, *QUESTION_COLUMNS))
        spare = asked[1:] if _find(row, _CHAT_COLUMNS) else ()
        replies = _find(row, _REPLY_COLUMNS)
        kept = {column: row[column] for column in row if column not in (*spare, *replies)}
        if (question := super().parse(location, position, kept)) is None:
            return None
        for column in (*asked[:1], *replies):
            turns = as_turns(column, value := _cell(row, column))
            if reply := _reply(turns) if turns else column in replies and content_text(value):
                return replace(question, solution=reply)
        raise BadRow("it does not end with the assistant's reply", "Add one.", location)


def read_conversations(path: str) -> list[tuple[Question, str]]:
    """Each with its reply, whose reasoning, if it has any, is between <think> and </think>."""
    questions, _ = read_questions(_Parser(DataSettings(path=path)))
    return [(replace(q, solution=None), q.solution or "") for q in questions]
