"""A breach after a thinking student has closed its reasoning, with scripted models."""

import pytest

import family_tokenizers
import support
from motab_train.config.recipe import from_overrides
from motab_train.data import Question
from motab_train.engines.backend import Generation, Scores

STUDENT = "One.\n\nTwo.\n\nThree\n</think>\n\nFour.\n\nFive.\n\n"


class Scripted:
    context, capacity = 500, None

    def __init__(self, chat, text, values=()):
        self.ids, self.values = [*chat.vocabulary.encode_markup(text), chat.end_of_turn], values

    async def generate(self, ids, sampling):
        return Generation(self.ids, 0)

    async def score(self, ids, offsets, top_k, target_k=0):
        return Scores([value - 1 for value in self.values], [0.0] * len(self.values), 0)


@pytest.mark.parametrize(
    ("values", "correction", "text"),
    [
        (  # it goes back into the reasoning
            [1, 0, 0, -0.5],
            "Again\n</think>\n\nSix.",
            "One.\n\nTwo.\n\nThree\nHowever,\n\nAgain\n</think>\n\nSix.",
        ),
        ([1, 1, 1, -0.5], "Six.", STUDENT + "However,\n\nSix."),  # it stays in the reply
    ],
)
def test_the_sample_has_one_close_and_it_is_trained(tmp_path, values, correction, text):
    from transformers import Qwen3Config

    Qwen3Config(**family_tokenizers.save("qwen3", tmp_path)).save_pretrained(tmp_path)
    chat = support.chat(tmp_path)
    models = [f"{role}.model={tmp_path}" for role in ("student", "teacher")]
    recipe = from_overrides([*models, "max_length=300", "synthesis.samples_per_question=1"])
    [t] = support.synthesize(
        recipe,
        [Question("q", "Count.")],
        Scripted(chat, STUDENT),
        Scripted(chat, correction, values),
    )
    assert t.text == text and t.finished and len(t.steps) == t.breach == 4
    assert "".join(step.text for step in t.steps) == STUDENT
    [close] = [i for i, token in enumerate(t.token_ids) if token in chat.close_markers]
    assert any(start <= close < end for start, end in t.loss_spans)
    assert (t.steps[-1].start is None) == (t.backtrack == 2)
