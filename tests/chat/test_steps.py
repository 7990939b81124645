import random
from itertools import chain

import pytest

from motab_train.chat import StepSplitter
from real_tokenizers import shared_chat_model

pytestmark = pytest.mark.slow

FRAGMENTS = [".", "\n", ".\n\n", ").\n\n\n", " so", "x", " ", "é", "🦩", " ⊗", "鱻", "🦜", "。"]


def steps(kind, text, delimiter=".\n\n", cap=100, final=True):
    chat = shared_chat_model(kind)
    ids = chat.encode(text)
    ends = StepSplitter(chat, delimiter, cap).split(ids, final)
    return [chat.decode(ids[start:end]) for start, end in zip([0, *ends], ends, strict=False)]


def literal_split(decode, ids, delimiter, cap):
    """The definition, by decoding every prefix. `ids` are valid text with no U+FFFD of its own."""

    def step_end(start):
        def has_delimiter(end):
            return delimiter in decode(ids[start:end])

        def is_whole(end):
            # The rest of a character that the step before began is not a character of this one.
            begun_before = decode(ids[:start]) == decode(ids[:end])
            return begun_before or not decode(ids[:end]).endswith("\ufffd")

        within = range(start + 1, min(start + cap, len(ids)) + 1)
        beyond = range(within.stop, len(ids) + 1)
        return next(
            chain(
                filter(has_delimiter, within),
                filter(is_whole, reversed(within)),
                (end for end in beyond if is_whole(end) or has_delimiter(end)),
            )
        )

    ends = [0]
    while ends[-1] < len(ids):
        ends.append(step_end(ends[-1]))
    return ends[1:]


def streamed(splitter, ids, rng):
    ends, seen = [0], 0
    while seen < len(ids):
        seen += rng.randint(1, 6)
        start = ends[-1]
        ends += [start + end for end in splitter.split(ids[start:seen], final=seen >= len(ids))]
    return ends[1:]


@pytest.mark.parametrize("kind", ["qwen3", "llama3", "gpt2"])
def test_steps_match_the_definition_however_the_stream_is_cut(kind):
    rng, chat = random.Random(0), shared_chat_model(kind)
    for _ in range(400):
        runs = ["".join(rng.choices(FRAGMENTS, k=rng.randint(1, 6))) for _ in range(5)]
        ids = [token for run in runs for token in chat.encode(run)]
        delimiter = rng.choice([".\n\n", "\n\n", "\n", " ", "。", "🦩."])
        cap = rng.choice([1, 2, 3, 5, 8, 100])
        splitter = StepSplitter(chat, delimiter, cap)
        expected = literal_split(chat.tokenizer.backend_tokenizer.decode, ids, delimiter, cap)
        assert splitter.split(ids, final=True) == expected, (runs, delimiter, cap)
        assert streamed(splitter, ids, rng) == expected, (runs, delimiter, cap)


def test_broken_bytes_split_the_same_however_the_stream_is_cut():
    rng, chat = random.Random(0), shared_chat_model("gpt2")
    tokens = [*chat.encode("".join(FRAGMENTS)), 10**6]
    for _ in range(1000):
        ids = rng.choices(tokens, k=30)
        splitter = StepSplitter(chat, ".\n", rng.randint(1, 6))
        assert streamed(splitter, ids, rng) == splitter.split(ids, final=True)


def test_a_token_may_run_past_the_delimiter():
    assert steps("qwen3", "A.\n\n\nB.\n\nC") == ["A.\n\n\n", "B.\n\n", "C"]


def test_a_delimiter_may_be_spread_over_tokens():
    assert steps("gpt2", "A.\n\nB.\n\nC", final=False) == ["A.\n\n", "B.\n\n"]


def test_a_delimiter_counts_only_within_one_step():
    assert steps("gpt2", "A B.\n\nC", cap=3) == ["A B.", "\n\nC"]


def test_a_capped_step_ends_on_a_whole_character():
    assert steps("gpt2", "a b🦩", cap=3) == ["a b", "🦩"]
    assert steps("gpt2", "🦩🦩", cap=1, final=False) == ["🦩", "🦩"]


def test_characters_that_never_complete_do_not_lift_the_cap():
    chat = shared_chat_model("gpt2")
    first_bytes = chat.encode("🦩")[:1] * 9
    assert StepSplitter(chat, ".", 4).split(first_bytes, final=False) == [4, 8]


def test_whole_characters():
    chat = shared_chat_model("gpt2")
    ids = chat.encode("a🦩b")
    whole = StepSplitter(chat, ".", 4).whole_characters
    assert [whole(ids[:n]) for n in range(len(ids) + 1)] == [0, 1, 1, 1, 4, 5]
    assert whole([*ids, 10**6]) == 6
