"""Rows that cannot be asked as they stand, or that will not be graded as their author expects."""

import gzip
import json
import os
import resource
import subprocess
import sys
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from motab_train.config import plain_yaml
from motab_train.config.recipe import load_recipe
from motab_train.config.settings import DataSettings, Recipe
from motab_train.data import (
    Question,
    load_questions,
    matches,
    read_conversations,
    recipe_questions,
    require_columns,
    require_gradable,
)
from motab_train.data.conversations import Reply
from motab_train.errors import UserError


@pytest.fixture
def write(tmp_path):
    def write(*rows, kind="jsonl"):
        path = tmp_path / f"rows.{kind}"
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist(list(rows)), path)
        else:
            path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return str(path)

    return write


@pytest.fixture
def load(write):
    return lambda *rows, kind="jsonl": load_questions(DataSettings(path=write(*rows, kind=kind)))


def turn(role, content, **more):
    return {"role": role, "content": content, **more}


Q, ASK = {"question": "Why?"}, turn("user", "Why?")
CALL = turn("assistant", None, tool_calls=[{"function": {"name": "stock"}}])
TOOL_USE = turn("assistant", [{"type": "tool_use", "name": "stock"}])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"prompt": [ASK, CALL, turn("tool", "417")]}, "calls a tool"),
        ({"prompt": [ASK, turn("tool", "417")]}, "is a tool's result"),
        ({"messages": [ASK, CALL, turn("tool", "7"), turn("assistant", "7"), ASK]}, "calls a tool"),
        ({"messages": [ASK, turn("assistant", "", function_call={"a": 1})]}, "calls a tool"),
        (
            {"messages": [turn("user", [{"type": "text", "text": "Why?"}]), TOOL_USE]},
            "calls a tool",
        ),
        ({"messages": [ASK, turn("function_call", "{}"), turn("gpt", "7")]}, "calls a tool"),
        ({"messages": [ASK, turn("observation", "7")]}, "is a tool's result"),
        ({"messages": [ASK, turn("gpt", "Hi"), turn("customer", "6*7?")]}, "role 'customer'"),
        ({"messages": [turn("Customer", "6*7?"), turn("agent", "42")]}, "role 'customer'"),
        ({"messages": [turn("user", "<video>How many?")], "videos": ["a.mp4"]}, "a video"),
        ({"messages": [turn("user", "Hear <audio> and count.")], "audios": ["a"]}, "a sound"),
        ({"question": "In <image 1>, find x.", "image_1": "a.png"}, "an image"),
        ({"question": "<image>\nFind x."}, "an image"),
        ({"messages": [turn("user", "Find x.", images=["a.png"])]}, "not all text"),
    ],
)
def test_what_the_models_cannot_be_shown_is_refused(load, row, cause, caplog):
    with pytest.raises(UserError, match=f"line 1: .*{cause}"):
        load(row)
    with pytest.raises(UserError, match="has no questions"):
        load(row, kind="parquet")
    assert "row 1 is skipped" in caplog.text and cause in caplog.text


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ({"prompt": [ASK, turn("assistant", "Let me")]}, "assistant's opening"),
        ({"question": "What is \tan x?"}, "control character"),
        ({"prompt": "<|im_start|>user\nWhy?<|im_end|>"}, "chat template's markers"),
        ({"prompt": "[INST] Why? [/INST]"}, "chat template's markers"),
        ({"prompt": "<start_of_turn>user\nWhy?"}, "chat template's markers"),
        ({"prompt": "Human: Why?\n\nAssistant:"}, "chat template's markers"),
        ({"prompt": [turn("user", "<tool_response>3</tool_response>")]}, "chat template's markers"),
        *(({"question": f"Find x. {a} Why?"}, "an image") for a in ("<image>", "![](a.png)")),
        (Q | {"answer": " ", "result": 12}, "has no answers, since 'answer' is empty"),
    ],
)
def test_doubtful_rows_draw_a_warning(load, row, warning, caplog):
    assert len(load(row)) == 1 and warning in caplog.text


@pytest.mark.parametrize(
    "row",
    [
        {"messages": [ASK, turn("assistant", "So.", tool_calls=None)]},
        {"question": "What does the <img> tag do?"},
        {"question": "<video> is a tag of which language?"},
        {"question": "Find <x|y>.\n\tthen\nequal parts, \\times 2"},
        *(Q | {"answer": a} for a in ("1,000", "(3,5)", "3,5", "1,2,3", "\\{1, 2\\}", "{1, 2}")),
        {"question": "Find <|x|>, and 3![2](4)."},
        Q | {"answer": "#include"},
        Q | {"answer": "We assert that x is 2."},
    ],
)
def test_their_harmless_neighbours_do_not(load, row, caplog):
    require_gradable(load(row), "rows")
    assert not caplog.text


@pytest.mark.parametrize(
    "gold",
    [
        json.dumps({"inputs": ["2\n"], "outputs": ["4\n"]}),
        json.dumps({"func_name": "validate_no_commas", "N": None}),
        "[{'instruction_id': ['no_comma'], 'kwargs': [None]}]",
        {"inputs": ["2"], "outputs": ["4"]},
        [{"input": "2", "output": "4"}, {"input": "3", "output": "6"}],
        {"target": 13, "numbers": [3, 5, 2]},
        {"func_name": "contains", "value": "rain"},
        "class Solution:\n    pass",
        "SELECT COUNT(*) FROM users;",
        ["assert double(2) == 4", "assert double(3) == 6"],
        "def check(candidate):\n    assert candidate(2) == 4",
    ],
)
def test_answers_that_need_a_grader(load, gold, caplog):
    sums = [{"question": f"{n}+1?", "answer": n + 1} for n in range(5)]
    questions = load(*sums, Q | {"reward_model": {"ground_truth": gold}})
    assert "`grader`" in caplog.text
    with pytest.raises(UserError, match=r"1 of 6 answers .* Set `grader`"):
        require_gradable(questions, "rows")


def test_objects_need_a_grader_only_where_they_are_the_rule():
    found = Question("0", "Solve.", '{"x": 1}')
    require_gradable([found, Question("1", "1+1?", "2")], "rows")
    with pytest.raises(UserError, match="2 of 2"):
        require_gradable([found, found], "rows")


def test_an_empty_answer_gives_way_to_its_number(load):
    assert load(Q | {"answer": None, "answer_number": 12})[0].answer == "12"


def test_a_turn_whose_text_is_under_another_key_is_refused(load):
    with pytest.raises(UserError, match="has no 'content'"):
        load({"messages": [ASK, {"role": "assistant", "message": "Pick 7."}, ASK]})


def test_rows_that_differ_in_a_column_of_the_prompt_are_distinct(write):
    path = write(*({"question": "Who?", "context": f"{who} ran"} for who in ("Al", "Bo", "Al")))
    data = DataSettings(path=path, distinct=True, prompt="{row.context} {question}")
    assert [question.id for question in load_questions(data)] == ["0", "1"]


def test_a_late_system_message_is_kept(load):
    [question] = load({"messages": [ASK, turn("system", "Be brief.")]})
    assert question.history == (("system", "Be brief."),)


def test_all_warnings_come_in_one_block(tmp_path, caplog):
    path = tmp_path / "a.csv"
    path.write_text("Week 3\nquestion;answer;hint\n" + "7/2?;3,5;Halve\n1+1?;2\n" * 10)
    load_questions(DataSettings(path=str(path), split="test"))
    [block] = caplog.messages
    assert block.count(str(path)) == 1 and len(block.splitlines()) == 6
    assert "line 4 has fewer cells" in block and block.count("(10 rows)") == 2
    assert "20 rows that hold 2 questions; data.distinct" in block


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "mine.py:write"},
        {"method": "package.write"},
        {"teachers": {"t": {"model": "m", "where": {"level": "2"}}}},
    ],
)
def test_a_users_method_and_further_teachers_get_the_whole_row(write, keys):
    row = Q | {"level": 2, "meta": {"kind": "proof"}}
    data = {"path": write(row, kind="parquet")}
    assert recipe_questions(Recipe(data=data, **keys))[0].row == row


def test_a_kept_row_matches_as_data_where_does(write):
    rows = [Q | {"n": n, "meta": {"Hard": n > 1}, "gap": None} for n in range(3)]
    path = write(*rows)
    kept = load_questions(DataSettings(path=path), whole_rows=True)
    for where, ids in [({"n": "1"}, "1"), ({"meta.hard": "false", "gap": ""}, "01")]:
        chosen = load_questions(DataSettings(path=path, where=where))
        assert [q.id for q in kept if matches(q.row, where)] == [q.id for q in chosen] == list(ids)
    assert [q.id for q in kept if matches(q.row, {"n": ["0", "2", "12"]})] == ["0", "2"]
    assert not matches(rows[1], {"n": "12"})
    require_columns(rows, {"meta.hard": "x"}, path, "teachers.t.where")
    with pytest.raises(UserError, match=r"no column 'gup' \(teachers.t.where\).*mean 'gap'"):
        require_columns(rows, {"gup": "x"}, path, "teachers.t.where")


EARLIER = [turn("user", "Hi"), turn("assistant", "Hello")]
SO = turn("assistant", "So.")


@pytest.mark.parametrize("kind", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    "row",
    [
        {"messages": [*EARLIER, ASK, SO]},
        {"prompt": "Hi", "messages": json.dumps([*EARLIER, ASK, SO])},
        {"prompt": [*EARLIER, ASK], "completion": [SO]},
        {"instruction": "Why?", "input": "", "output": "So.", "history": [["Hi", "Hello"]]},
        Q | {"history": EARLIER, "solution": "So.", "answer": "3,5"},
    ],
)
def test_conversations(write, row, kind, caplog):
    asked = Question("0", "Why?", history=(("user", "Hi"), ("assistant", "Hello")))
    assert read_conversations(write(row, kind=kind), None) == ([Reply(asked, "So.")], {})
    assert not caplog.text


def test_an_option_that_points_at_others_keeps_its_meaning(write):
    def read(right, *wrong):
        rows = [
            {"question": f"Which, {n}?", "correct_answer": right, "incorrect_answers": wrong}
            for n in range(9)
        ]
        questions = load_questions(DataSettings(path=write(*rows)))
        return {(q.question.partition("\n\n")[2], q.answer) for q in questions}

    assert read("Both A and B", "4", "6", "9") == {("(A) 4\n(B) 6\n(C) 9\n(D) Both A and B", "D")}
    found = read("All of the above", "None of these", "Tin", "Zinc")
    assert len(found) == 2 and {answer for _, answer in found} == {"C"}
    assert len(read("All metals", "A vitamin", "Both hands")) > 2


def test_a_conversation_keeps_its_reasoning_and_needs_a_reply(write):
    [reply], _ = read_conversations(write({"messages": [ASK, SO | {"thinking": "Hm."}]}), None)
    assert (reply.reasoning, reply.text) == ("Hm.", "So.")
    with pytest.raises(UserError, match="line 1: it does not end with the assistant's reply"):
        read_conversations(write({"messages": [*EARLIER, ASK], "answer": "4"}), None)


@pytest.mark.parametrize("saved_as", ["cp1252", "utf-8"])
def test_data_encoding_applies_to_conversations_that_are_not_unicode(tmp_path, saved_as):
    path = tmp_path / "mix.csv.gz"
    path.write_bytes(gzip.compress("prompt,completion\nWhere?,Café\n".encode(saved_as)))
    assert read_conversations(str(path), "cp1252")[0] == [Reply(Question("0", "Where?"), "Café")]


def test_yaml_merge_keys(tmp_path):
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b], '<<': 4}"
    assert plain_yaml.parse(text, "text")["c"] == {"x": "3", "y": "1", "z": "2", "<<": "4"}
    with pytest.raises(UserError, match="takes a mapping"):
        plain_yaml.parse("<<: 1", "text")
    (path := tmp_path / "r.yaml").write_text(
        "student: {format: {template_kwargs: &k {enable_thinking: no}}}\n"
        "teacher: {format: {template_kwargs: {<<: *k, other: 1}}}"
    )
    variables = load_recipe(str(path)).teacher.format.template_kwargs
    assert variables == {"enable_thinking": False, "other": 1}


@pytest.mark.parametrize(
    "line",
    [
        "output_dir: ${oc.env:SCRATCH}/run1",
        "data.path: $HOME/q.jsonl",
        "output_dir: runs/job-$SLURM_JOB_ID",
        "output_dir: runs/$(whoami)",
        "teacher: {model: '${student.model}'}",
        "eval: {benchmarks: ['math500=${DATA}/m.jsonl']}",
    ],
)
def test_a_variable_in_a_path_is_refused(line):
    with pytest.raises(UserError, match="not expanded"):
        plain_yaml.parse(line, "text")
    assert plain_yaml.parse("data: {prompt: '${x}$ {question}', where: {kind: $a}}", "text")


def test_a_huge_cell_of_parquet_is_refused_unread_and_only_if_it_is_needed(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(
        pa.table({"question": ["Why?"], "x": ["x" * 4 * 10**7]}), path, compression="zstd"
    )
    assert len(load_questions(DataSettings(path=str(path)))) == 1
    with pytest.raises(UserError, match="expands beyond"):
        load_questions(DataSettings(path=str(path), question_column="x"))


def write_bomb(path):
    """A small file that holds a text of 1 GB."""
    piece, count = b"x" * 10**6, 1000
    if path.suffix == ".yaml":
        aliases = ", ".join(["*a"] * 2000)
        path.write_text(f"method_options: {{a: &a {'x' * 500_000}, b: [{aliases}]}}")
    elif path.suffix == ".gz":
        path.write_bytes(gzip.compress(b'[{"question": "') + gzip.compress(piece) * count)
    else:
        book = openpyxl.Workbook()
        book.active.append(["question"]), book.active.append(["HUGE"])
        book.save(small := path.with_name("small.xlsx"))
        packing = {"compression": zipfile.ZIP_DEFLATED, "compresslevel": 1}
        with zipfile.ZipFile(small) as parts, zipfile.ZipFile(path, "w", **packing) as bomb:
            for name in parts.namelist():
                before, huge, after = parts.read(name).partition(b"HUGE")
                with bomb.open(name, "w") as part:
                    for data in (before, *[piece] * (count if huge else 0), after):
                        part.write(data)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.xlsx", "a.json.gz", "a.yaml"])
def test_a_small_file_that_expands_is_refused_under_a_cap_on_memory(tmp_path, name):
    write_bomb(tmp_path / name)
    verb = "recipes" if name == "a.yaml" else "questions"
    result = subprocess.run(
        [sys.executable, "-m", "motab_train", verb, tmp_path / name],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29)),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2 and "limit" in result.stderr, result.stderr
