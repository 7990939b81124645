"""Text files as people save them."""

import csv
import gzip
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from motab_train.config.settings import DataSettings
from motab_train.data import Question, load_questions
from motab_train.data.rows import MAX_NESTING, MAX_ROW_CHARACTERS, Source
from motab_train.data.sources import read_rows
from motab_train.errors import UserError

QUESTIONS = [
    Question("a", 'Café, "x";\n\\frac{1}{2} <|im_end|>', "025"),
    Question("b", "{question}", "NA"),
    Question("b", "Half?", None),
]
NAMES = ["x.jsonl", "x.json", "x.csv", "x.tsv"]


def spell(name, questions=QUESTIONS, delimiter=None):
    rows = [{"id": q.id, "question": q.question, "answer": q.answer} for q in questions]
    if name.endswith(".jsonl"):
        return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
    if name.endswith(".json"):
        return json.dumps(rows, ensure_ascii=False, indent=1)
    text = io.StringIO()
    delimiter = delimiter or ("\t" if name.endswith(".tsv") else ",")
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [rows[0], *(row.values() for row in rows)]
    )
    return text.getvalue()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("questions")

    def load(name, content, **settings):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_questions(DataSettings(path=str(folder / name), **settings))

    return load


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_windows_line_ends(load, name, encoding):
    assert load(name, spell(name).replace("\n", "\r\n").encode(encoding)) == QUESTIONS


@pytest.mark.parametrize("name", NAMES)
def test_a_code_page_must_be_named(load, name):
    text = spell(name)
    line = text[: text.index("é")].count("\n") + 1
    with pytest.raises(UserError, match=f"line {line}: .*data.encoding=cp1252"):
        load(name, text.encode("cp1252"))
    assert load(name, text.encode("cp1252"), encoding="cp1252") == QUESTIONS


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1"])
@pytest.mark.parametrize("text", ["½ of £8?", "¿Cuántos años?", "Wie groß?", "20° ÷ 2"])
def test_a_code_page_is_never_guessed(load, text, encoding):
    with pytest.raises(UserError, match=r"line 1: .*data\.encoding"):
        load("x.txt", text.encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["一加一\n", "Сколько будет 2 + 2?\n"])
def test_utf16_with_no_mark_and_no_ascii_at_its_start_must_be_named(load, text, encoding):
    with pytest.raises(UserError, match=r"line 1: .*data\.encoding"):
        load("x.txt", text.encode(encoding))
    assert load("x.txt", text.encode(encoding), encoding=encoding)[0].question == text.strip()


def test_data_encoding_overrules_all_but_a_byte_order_mark(load):
    # The first of these letters looks like ASCII in the opposite byte order.
    assert load("x.txt", "一加一".encode("utf-16-le"), encoding="utf-16-le")[0].question == "一加一"
    assert load("x.txt", "é".encode(), encoding="cp1252")[0].question == "Ã©"
    assert load("x.txt", "é".encode("utf-8-sig"), encoding="cp1252")[0].question == "é"


@pytest.mark.parametrize("name", NAMES)
def test_gzip_and_an_unknown_suffix(load, name):
    assert load(f"{name}.gz", gzip.compress(spell(name).encode())) == QUESTIONS
    assert load("x.txt", spell(name)) == QUESTIONS


def test_json_under_the_wrong_suffix_or_in_a_wrapper(load):
    assert load("x.json", spell("x.jsonl")) == QUESTIONS
    assert load("x.jsonl", spell("x.json")) == QUESTIONS
    assert load("x.json", f'{{"version": 1, "data": {spell("x.json")}}}') == QUESTIONS
    splits = f'{{"train": [{{"question": "no"}}], "test": {spell("x.json")}}}'
    assert load("x.json", splits, split="test") == QUESTIONS


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("above", ["", "\n\n", "Question\n", "Week 3, algebra\n,,\n", "sep=;\n"])
def test_delimiters_titles_and_blank_rows(load, delimiter, above):
    assert (
        load("x.csv", f"{above}{spell('x.csv', delimiter=delimiter)}\n{delimiter}\n") == QUESTIONS
    )


def test_text_that_looks_like_a_header(load):
    text = "Name the\nid, problem, answer, solution\nbelow."
    assert load("x.csv", f'question,level\n"{text}",1\n') == [Question("0", text)]


def test_numbers_stay_as_written(load):
    numbers = ["27.0", "1e3", "-0", "0.10", "9" * 5000, "[1.50, 2]"]
    text = "".join(f'{{"question": "q", "answer": {number}}}\n' for number in numbers)
    assert [q.answer for q in load("x.jsonl", text)] == numbers


def test_tsv_without_quoting(load):
    assert load("x.tsv", 'question\tanswer\n"A" is?\t1\n') == [Question("0", '"A" is?', "1")]


def test_a_short_row_is_reported(load, caplog):
    assert load("x.csv", "question,answer\nq\n") == [Question("0", "q")]
    assert "line 2 has fewer cells" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.jsonl", '{"question": "q"}\n\n{"question": "q\n', "line 3: not valid JSON"),
        ("x.jsonl", '{"question": "\\sqrt"}', "line 1: .*backslash twice"),
        ("x.jsonl", '{"question": "a", "question": "b"}', "line 1: the key 'question' is rep"),
        ("x.jsonl", '{"question": "q"}\n[1]', "line 2: a row must be a JSON object"),
        ("x.json", '[\n{"question": "q"},\n{"question": q}]', "line 3: not valid JSON"),
        ("x.json", '[\n{"question": "q"}\n', "line 2: .*closing ]"),
        ("x.csv", 'Title\nquestion,answer\n"a\nb",1\nc, d,2\n', "line 5: the row has 3 cells"),
        ("x.csv", 'question,answer\na,1\n"b,2\nc,3\n', "line 3: a quoted cell"),
        ("x.csv", "question\nf(a, b)\n", "line 2: the row has 2 cells"),
        ("x.csv", "question,question\na,b\n", "line 1: 2 columns are named"),
        ("x.csv", "Title\ntext;gold\na;b\n", "Columns found: 'text', 'gold'"),
        ("x.csv", "question\na\0b\n", "line 2: there is a NUL"),
        ("x.csv", b"PK\x03\x04", "is a spreadsheet"),
        ("x.parquet", "PAR1", "cannot be read as Parquet"),
        (
            "x.jsonl.gz",
            gzip.compress(b'{"question": "q"}', mtime=0)[:-9],
            "Check that it is complete",
        ),
    ],
)
def test_broken_files(load, name, content, message):
    with pytest.raises(UserError, match=message):
        load(name, content)


def test_an_unknown_encoding(load):
    with pytest.raises(UserError, match="ansi-x is not a text encoding"):
        load("x.csv", "question\nq\n", encoding="ansi-x")


@pytest.mark.parametrize("name", NAMES)
def test_the_size_limit(load, name):
    long = [Question("a", "x" * 200_000)]
    assert load(name, spell(name, long)) == long
    too_long = spell(name, [Question("a", "@\n@")]).replace("@", "x" * (MAX_ROW_CHARACTERS // 2))
    with pytest.raises(UserError, match=r"line \d.*longer than the limit"):
        load(name, too_long)


def test_the_nesting_limit(load):
    def nested(depth):
        return f'{{"question": "q", "x": {"[" * (depth - 1)}{"]" * (depth - 1)}}}'

    assert load("x.jsonl", nested(MAX_NESTING)) == [Question("0", "q")]
    for depth in (MAX_NESTING + 1, 100_000):
        with pytest.raises(UserError, match="line 1: the row is nested deeper"):
            load("x.jsonl", nested(depth))


def test_raw_rows_need_no_question(tmp_path):
    path = tmp_path / "x.jsonl"
    path.write_text('\n{"answer": 27.0, "responses": ["a"]}\n')
    assert list(read_rows(Source(str(path)))) == [
        (f"{path}, line 2", {"answer": "27.0", "responses": ["a"]})
    ]


texts = st.text(
    st.sampled_from(',;\t|"\n\\{} \u2028')
    | st.characters(codec="utf-8", exclude_characters="\0\r"),
    min_size=1,
).filter(str.strip)


@given(
    st.sampled_from(NAMES), st.lists(st.builds(Question, st.just("a"), texts, texts), min_size=1)
)
def test_any_text_survives(load, name, questions):
    assert load(name, spell(name, questions)) == questions
