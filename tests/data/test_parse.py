"""Made-up rows in the layouts of public data sets."""

import csv
import json
import pickle

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from motab_train.config.settings import DataSettings, Recipe
from motab_train.data import (
    Question,
    fill_prompt,
    load_questions,
    print_questions,
    recipe_questions,
)
from motab_train.errors import UserError


@pytest.fixture
def write(tmp_path):
    def write(rows, kind="jsonl"):
        path = tmp_path / f"rows.{kind}"
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), path)
        elif kind == "csv":  # Lists as Python prints them, which is what pandas writes.
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
        else:
            path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return str(path)

    return write


@pytest.fixture
def load(write):
    return lambda rows, kind="jsonl", **data: load_questions(
        DataSettings(path=write(rows, kind), **data)
    )


def turn(role, content):
    return {"role": role, "content": content}


PETS = ["cat", "dog", "hen"]
Q = {"question": "Barks?"}
CHOICES = {
    "mmlu": Q | {"subject": "pets", "choices": PETS, "answer": 1},
    "mmlu_pro": Q | {"options": PETS, "answer": "B", "answer_index": 1, "cot_content": ""},
    "arc": Q | {"choices": {"text": PETS, "label": ["A", "B", "C"]}, "answerKey": "B"},
    "arc_numbered": Q | {"choices": {"text": PETS, "label": ["1", "2", "3"]}, "answerKey": "2"},
    "aqua": Q | {"options": ["A)cat", "B)dog", "C)hen"], "rationale": "It does.", "correct": "B"},
    "mathqa": {"Problem": "Barks?", "options": "a ) cat , b ) dog , c ) hen", "correct": "b"},
    "medqa": Q | {"options": {"B": "dog", "A": "cat", "C": "hen"}, "answer": "dog"},
    "medmcqa": Q | {"opa": "cat", "opb": "dog", "opc": "hen", "cop": 1},
    "ceval": Q | {"A": "cat", "B": "dog", "C": "hen", "D": None, "answer": "(B)"},
    "lower": Q | {"a": "cat", "b": "dog", "c": "hen", "answer": "b"},
    "lettered": Q | {"Option A": "cat", "Option B": "dog", "Option C": "hen", "Answer": " Dog"},
    "numbered": Q | {"option1": "cat", "option2": "dog", "option3": "hen", "answer": "dog"},
    "reclor": Q | {"answers": PETS, "label": 1},
    "cosmos": Q | {"answer0": "cat", "answer1": "dog", "answer2": "hen", "label": 1},
    "musr": Q | {"choices": PETS, "answer_index": 1, "answer_choice": "dog"},
    "agieval_raw": Q | {"options": PETS, "answer": None, "label": "B"},
    "agieval": {"query": "Barks?", "choices": ["(A)cat", "(B)dog", "(C)hen"], "gold": 1},
    "listed": {"question": "Barks?\n\n(A) cat\n(B) dog\n(C) hen", "options": PETS, "label": "B"},
}


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
@pytest.mark.parametrize("name", CHOICES)
def test_multiple_choice(load, name, kind, caplog):
    assert load([CHOICES[name]], kind) == [
        Question("0", "Barks?\n\n(A) cat\n(B) dog\n(C) hen", "B")
    ]
    assert not caplog.text


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
@pytest.mark.parametrize(
    ("answers", "letters", "warns"),
    [([1, 0], "BA", False), ([1, 2], "AB", False), ([1], "A", True)],
    ids=["piqa", "winogrande", "either"],
)
def test_columns_numbered_from_one_do_not_say_how_answers_count(
    load, caplog, kind, answers, letters, warns
):
    rows = [Q | {"sol1": "cat", "sol2": "dog", "label": answer} for answer in answers]
    assert "".join(question.answer for question in load(rows, kind)) == letters
    assert ("counted from 1" in caplog.text) == warns


def test_numbered_columns_may_be_answered_by_their_text(load):
    rows = [Q | {"option1": n, "option2": 1, "answer": n} for n in (2, 10)]
    assert [question.answer for question in load(rows, "csv")] == ["A", "A"]


def test_a_list_of_wrong_answers_is_shuffled_in(load):
    [question] = load([Q | {"correct_answer": "dog", "incorrect_answers": ["cat", "hen"]}])
    assert f"({question.answer}) dog" in question.question
    assert ") cat" in question.question and ") hen" in question.question


@pytest.mark.parametrize(
    ("more", "prompt", "warning"),
    [
        ({"image_path": "a.png"}, "{question}", "'image_path'"),
        ({"meta": {"context": "Rex is a dog."}}, "{question}", "'meta.context'"),
        ({"context": {"title": "Rex", "text": "A dog."}}, "{row.context.title} {question}", "part"),
    ],
)
def test_what_is_not_shown_is_named(load, caplog, more, prompt, warning):
    load([Q | more], prompt=prompt)
    assert warning in caplog.text


def test_a_prompt_that_places_some_options_loses_none(load):
    [question] = load([CHOICES["lettered"]], prompt="{question} Not {row.Option A}.")
    assert "(C) hen" in question.question


def test_options_inside_the_question(load):
    choices = [{"label": "A", "text": "cat"}, {"label": "B", "text": "dog"}]
    row = {"question": {"stem": "Barks?", "choices": choices}, "answerKey": "B"}
    assert load([row]) == [Question("0", "Barks?\n\n(A) cat\n(B) dog", "B")]


def test_a_right_answer_beside_wrong_ones_is_shuffled_in(load):
    wrong = {"distractor1": "cat", "distractor2": "hen"}
    questions = load([{"question": f"{n}?", "correct_answer": "dog"} | wrong for n in range(20)])
    assert all(f"({q.answer}) dog" in q.question for q in questions)
    assert {q.answer for q in questions} == set("ABC")


def test_whole_numbers_mean_the_same_in_every_row(load, caplog):
    def letters(answers, kind="jsonl", **data):
        rows = [Q | {"choices": ["1", "2", "3", "8"], "answer": answer} for answer in answers]
        return [question.answer for question in load(rows, kind, **data)]

    assert letters([2, -1]) == ["C", None]
    assert letters([2, 8]) == ["B", "D"]
    assert letters([2, 0], "csv") == ["C", "A"]
    assert letters([2, 4], answer_form="from_1") == ["B", "D"]
    assert letters([2], answer_form="text") == ["B"] and not caplog.text
    assert letters([2], "csv") == ["B"] and "read as text, not as an index" in caplog.text
    with pytest.raises(UserError, match=r"line 2: the answer 5 .*data\.answer_form"):
        letters([2, 5])


WORKED = "Six faces of four edges, halved."
ROWS = {
    "svamp": (
        {"Body": "Nine jars.", "Question": "Pears?", "Answer": 36},
        "Nine jars.\n\nPears?",
        "36",
    ),
    "squad": (
        {
            "context": "P.",
            "question": "Q?",
            "answers": {"text": ["a", "a"], "answer_start": [0, 0]},
        },
        *("P.\n\nQ?", "a"),
    ),
    "squad_2": ({"context": "P.", "question": "Q?", "answers": {"text": []}}, "P.\n\nQ?", None),
    "drop": (
        {"passage": "P.", "question": "Q?", "answers_spans": {"spans": ["3", "4"], "types": ["n"]}},
        *("P.\n\nQ?", '["3", "4"]'),
    ),
    "repeated": ({"context": "P.", "question": "P. Q?"}, "P. Q?", None),
    "olympiad": (
        Q | {"context": None, "solution": [WORKED], "final_answer": ["12"]},
        "Barks?",
        "12",
    ),
    "short": (Q | {"answer": WORKED, "Final Answer": "12"}, "Barks?", "12"),
    "parts": (Q | {"answer": ["2", "3"]}, "Barks?", "2, 3"),
    "spellings": (Q | {"answer": ["dog", "a hound"]}, "Barks?", '["dog", "a hound"]'),
    "gsm8k": (Q | {"answer": "2 * 6 = 12\n#### 12"}, "Barks?", "2 * 6 = 12\n#### 12"),
    "deepscaler": ({"problem": "Q?", "answer": "12", "solution": ""}, "Q?", "12"),
    "operands": ({"question": "3+4?", "a": 3, "b": 4, "answer": 7}, "3+4?", "7"),
    "packed": (Q | {"final_answer": "['12']"}, "Barks?", "12"),
    "verl": (
        {"prompt": [turn("user", "Q?")], "reward_model": {"ground_truth": "42", "style": "rule"}},
        *("Q?", "42"),
    ),
    "sharegpt": (
        {"conversations": [{"from": "human", "value": "Q?"}, {"from": "gpt", "value": "42"}]},
        *("Q?", None),
    ),
    "typed": ({"messages": [turn("user", [{"type": "text", "value": "Q?"}])]}, "Q?", None),
    "as_json": ({"prompt": json.dumps([turn("user", "Q?")], indent=1), "answer": "64"}, "Q?", "64"),
    "about_json": ({"question": '[{"a": 1}] has how many?'}, '[{"a": 1}] has how many?', None),
}


@pytest.mark.parametrize("kind", ["jsonl", "parquet"])
@pytest.mark.parametrize("name", ROWS)
def test_questions_and_answers(load, name, kind, caplog):
    row, text, answer = ROWS[name]
    assert [(q.question, q.answer) for q in load([row], kind)] == [(text, answer)]
    assert "has no answers" in caplog.text if name == "squad_2" else not caplog.text


HISTORY = (("system", "Be brief."), ("user", "3+4?"), ("assistant", "7"))
DIALOGUE = [*(turn(*pair) for pair in HISTORY), turn("user", "Doubled?"), turn("assistant", "14")]
NAMES = {"user": "human", "assistant": "gpt"}


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
@pytest.mark.parametrize(
    "row",
    [
        {"messages": DIALOGUE},
        {"instruction": "Doubled?", "input": "", "history": [["3+4?", "7"]], "system": "Be brief."},
        {
            "system": "Be brief.",
            "conversations": [
                {"from": NAMES[t["role"]], "value": t["content"]} for t in DIALOGUE[1:]
            ],
        },
    ],
)
def test_dialogues(load, row, kind):
    assert load([row], kind) == [Question("0", "Doubled?", history=HISTORY)]


def test_data_system_replaces_the_rows_own(load, caplog):
    plain, dialogue = load([Q, {"messages": DIALOGUE}], system="Think.")
    assert plain.history == (("system", "Think."),)
    assert dialogue.history == (("system", "Think."), *HISTORY[1:])
    assert "line 2 has a system message, which data.system replaces" in caplog.text


def test_distinct_looks_at_the_earlier_turns(load):
    rows = [{"question": "Doubled?", "history": [["Think of one.", n]]} for n in "112"]
    assert [q.id for q in load(rows, distinct=True)] == ["0", "2"]


def test_a_tool_turn_stops_a_file_and_is_skipped_in_a_data_set(load, caplog):
    rows = [{"messages": [turn("tool", "7"), turn("user", "q")]}, {"messages": DIALOGUE}]
    with pytest.raises(UserError, match="line 1: a turn is a tool's result") as error:
        load(rows)
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)
    assert len(load(rows, "parquet")) == 1 and "row 1 is skipped" in caplog.text


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
def test_dotted_paths(load, kind):
    rows = [{"x": {"ask": f"q{n}", "gold": [n, 9], "level": n}} for n in (1, 2)]
    paths = {"question_column": "x.ask", "answer_column": "x.gold.0"}
    assert load(rows, kind, where={"x.level": "2"}, **paths) == [Question("1", "q2", "2")]
    with pytest.raises(UserError, match=r"no column 'x\.gol' \(data\.answer_column\)"):
        load(rows, kind, question_column="x.ask", answer_column="x.gol")


def test_columns_can_be_ignored_or_named(load, caplog):
    row = Q | {"context": "pets", "hint": "h", "picks": PETS, "answer": 1}
    (question,) = load([row], ignore_columns=["context", "hint"], options_column="picks")
    assert question == Question("0", "Barks?\n\n(A) cat\n(B) dog\n(C) hen", "B") and not caplog.text


@pytest.mark.parametrize(
    ("row", "data", "message"),
    [
        (Q | {"options": "cat dog"}, {}, "line 1: cannot tell the options apart"),
        (Q | {"options": PETS, "answer": "E"}, {}, "line 1: the answer is E, .* end at C"),
        (Q | {"history": "of Rome"}, {}, "line 1: 'history' .*ignore_columns=history"),
        ({"prompt": '[{"role": "user", "content": "q"'}, {}, "line 1: 'prompt' is not valid JSON"),
        (Q | {"topic": "t"}, {"prompt": "{row.topc} {question}"}, "line 1 .*mean 'topic'"),
    ],
)
def test_mistakes_in_layouts(load, row, data, message):
    with pytest.raises(UserError, match=message):
        load([row], **data)


def test_a_prompt_places_columns_once_and_other_braces_stay(load, caplog):
    prompt = r"{row.context}|{question}|{row.options}|{row.meta.n}|\frac{a}{id} {answer}"
    row = Q | {"context": "{question}", "options": PETS[:2], "meta": {"n": 3}, "answer": 1, "id": 7}
    (question,) = load([row], prompt=prompt)
    assert fill_prompt(prompt, question) == (
        "{question}|Barks?|(A) cat\n(B) dog|3|\\frac{a}{id} {answer}"
    )
    assert question.answer == "B" and set(question.row) == {"context", "options", "meta"}
    assert len(caplog.records) == 1 and "write {row.answer}" in caplog.text


@pytest.mark.parametrize("kind", ["jsonl", "parquet"])
def test_rows_hold_what_the_recipe_needs_and_can_be_stored(write, kind):
    row = Q | {"why": "w", "tests": [{"in": 2, "out": 0.5}], "gap": float("nan"), "system": "s"}
    data = {"path": write([row], kind)}
    assert recipe_questions(Recipe(data=data))[0].row == {}
    hinted = Recipe(data=data, teacher={"prompt": "{question} {row.why}"})
    assert recipe_questions(hinted)[0].row == {"why": "w"}
    (question,) = recipe_questions(Recipe(data=data, grader="a.py:f"))
    assert question.row == row | {"gap": None} and type(question.row["tests"][0]["in"]) is int
    assert {msgspec.json.decode(msgspec.json.encode(question), type=Question)} == {question}
    assert msgspec.json.decode(b'{"id": "0", "question": "q"}', type=Question) == Question("0", "q")


def test_printing_shows_what_is_asked(write, load, capsys):
    print_questions(DataSettings(path=write([{"messages": DIALOGUE}]), prompt="Q: {question}"))
    printed = json.loads(capsys.readouterr().out)
    fields = {"id": "0", "question": "Doubled?", "answer": None}
    assert printed == fields | {"history": DIALOGUE[:3], "prompt": "Q: Doubled?"}
    assert load([printed]) == [Question("0", "Doubled?", history=HISTORY)]


def test_one_line_says_what_was_read(write, caplog):
    data = DataSettings(path=write([ROWS["svamp"][0]] * 2))
    with caplog.at_level("INFO"):
        load_questions(data)
        load_questions(data, name="toy:train")
    assert caplog.messages == [
        f"Questions: 2 from {data.path} (question: 'Body' + 'Question'; answer: 'Answer').",
        "Questions: 2 from toy:train.",
    ]
