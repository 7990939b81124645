"""Folders, globs, workbooks and lists of bare questions."""

import datetime
import json

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from motab_train.config.settings import DataSettings
from motab_train.data import load_questions, tables
from motab_train.data.cells import as_text
from motab_train.errors import UserError


@pytest.fixture
def put(tmp_path):
    def put(name, content=None):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content or json.dumps({"question": name}))
        return tmp_path / name

    return put


def read(path, **data):
    return [(q.question, q.answer) for q in load_questions(DataSettings(path=str(path), **data))]


def asked(path, **data):
    return [question for question, _ in read(path, **data)]


def test_shards_need_not_agree(put, tmp_path, caplog):
    put("part-0.jsonl", '{"question": "a", "answer": 4}')
    put("part-1.jsonl", '{"question": "b", "answer": "x", "level": 1}')
    put("part-2.csv", "Problem\nc\n")
    pq.write_table(pa.table({"prompt": ["d"], "answer": [0.5]}), tmp_path / "part-3.parquet")
    for clutter in ("README.md", ".gitattributes", "LICENSE", ".cache/x.json"):
        put(clutter, "no")
    expected = [("a", "4"), ("b", "x"), ("c", None), ("d", "0.5")]
    assert read(tmp_path) == read(tmp_path / "*") == expected and not caplog.text
    assert asked(tmp_path, where={"level": "1"}) == ["b"]
    put("part-4.jsonl", '{"question": "e"}\n{')
    with pytest.raises(UserError, match=r"part-4\.jsonl, line 2"):
        read(tmp_path)


def test_no_file_is_left_out_in_silence(put, tmp_path, caplog):
    for name in ("algebra.jsonl", "train_extra.jsonl", "test/a.jsonl", "scan.pdf"):
        put(name)
    with caplog.at_level("INFO"):
        assert asked(tmp_path) == ["train_extra.jsonl"]
    assert all(name in caplog.text for name in ("algebra.jsonl", "test/a.jsonl", "scan.pdf"))
    assert asked(tmp_path, split="test") == ["test/a.jsonl"]
    assert asked(tmp_path / "*.jsonl") == ["algebra.jsonl", "train_extra.jsonl"]
    assert len(asked(tmp_path / "**/*.jsonl")) == 3
    with pytest.raises(UserError, match="No data file matches"):
        read(tmp_path / "*.csv")


def test_a_card_names_the_subsets(put, tmp_path, caplog):
    configs = [
        {"config_name": name, "data_files": [{"split": "dev", "path": f"{name}/x-*"}]}
        for name in ("easy", "hard")
    ]
    put("README.md", f"---\nconfigs: {json.dumps(configs)}\n---\nText.")
    for name in ("easy/x-0.jsonl", "hard/x-0.jsonl", "stray.jsonl"):
        put(name)
    assert asked(tmp_path, subset="hard") == ["hard/x-0.jsonl"]
    assert "stray.jsonl" in caplog.text and "easy" not in caplog.text
    with pytest.raises(UserError, match=r"data\.subset to one of: easy, hard"):
        read(tmp_path)


LINES = ["{1, 2} has how many subsets?", '"Two" plus 2?', "If x is 4, answer, what is 2x?"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "\n".join(LINES)),
        ("a.txt", "\r\n\r\n".join(LINES)),
        ("a.json", json.dumps(LINES)),
        ("a.txt", json.dumps(LINES, indent=1)),
        ("a.json", json.dumps({"questions": LINES})),
        ("a.jsonl", "\n".join(map(json.dumps, LINES))),
    ],
)
def test_bare_questions(put, name, content, caplog):
    assert asked(put(name, content)) == LINES and not caplog.text


def test_text_files_that_are_more_than_lines(put, caplog):
    assert asked(put("a.txt", "Questions\nf(a, b)?")) == ["f(a, b)?"]
    with pytest.raises(UserError, match="Columns found: 'text', 'gold'"):
        read(put("a.txt", "text\tgold\nq\t1\n"))
    assert len(asked(put("a.txt", "Let x = 1.\nFind x.\n\nFind y."))) == 3
    assert "each line is read as a question" in caplog.text


def test_questions_nested_under_their_passage(put):
    qas = [{"question": "Q?", "answers": [{"text": "a", "answer_start": 0}]}]
    squad = {"version": 1, "data": [{"paragraphs": [{"context": "P.", "qas": qas}]}]}
    answer = {"number": "", "date": {"day": "", "month": "May", "year": "1900"}, "spans": []}
    drop = {"p1": {"passage": "P.", "qa_pairs": [{"question": "Q?", "answer": answer}]}}
    assert read(put("squad.json", json.dumps(squad))) == [("P.\n\nQ?", "a")]
    assert read(put("drop.json", json.dumps(drop))) == [("P.\n\nQ?", "May 1900")]


def test_a_workbook(tmp_path, caplog):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("Week 3")
    answers = [36, 0.1 + 0.2, 0.25, "025", None, datetime.date(2020, 3, 4)]
    for row in (["Question"], [], ["Question", "Answer"], *(["q", a] for a in answers)):
        sheet.append(row)
    sheet["B6"].number_format = "0%"
    book.save(path)
    assert [a for _, a in read(path)] == ["36", "0.3", "25%", "025", None, "2020-03-04"]
    assert "and not 'Sheet'" in caplog.text and "row 9 has a date" in caplog.text
    with pytest.raises(UserError, match="one of: Sheet, Week 3"):
        read(path, split="test")
    sheet["B4"] = "=6*6"
    book.save(path)
    with pytest.raises(UserError, match="'Week 3', row 4: the formula in B4"):
        read(path)


@pytest.mark.parametrize("compression", [None, "zstd"])
@pytest.mark.parametrize("new", [pa.ipc.new_stream, pa.ipc.new_file])
def test_arrow_layouts(tmp_path, new, compression):
    questions = [f"é{n}" for n in range(20)]
    answers = pa.array(["a", "b"] * 10).dictionary_encode()
    table = pa.table({"nothing": [None] * 20, "input": questions, "answer": answers})
    path, options = tmp_path / "a.arrow", pa.ipc.IpcWriteOptions(compression=compression)
    with new(str(path), table.schema, options=options) as writer:
        writer.write_table(table, max_chunksize=7)
    assert read(path) == list(zip(questions, "ab" * 10, strict=True))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 1])
    with pytest.raises(UserError, match="Check that it is complete"):
        read(path)


def test_a_data_file_is_read_though_its_name_begins_like_a_licence(tmp_path):
    for name in ("algebra.jsonl", "license_exam.jsonl", "notice-periods.jsonl", "LICENSE-MIT"):
        (tmp_path / name).write_text('{"question": "Why?"}')
    assert len(load_questions(DataSettings(path=str(tmp_path)))) == 3


def test_a_state_file_that_holds_something_else_is_a_users_error(tmp_path):
    (tmp_path / "state.json").write_text("[]")
    with pytest.raises(UserError, match="saved data set"):
        load_questions(DataSettings(path=str(tmp_path)))


@pytest.mark.parametrize(
    ("path", "warned"),
    [
        *((name, True) for name in ("a.jsonl", "a.csv", "a.txt", "a.parquet", "a.xlsx", "plain")),
        *((name, False) for name in ("b.json", "b.xlsx", "parted")),
        ("parted/*.jsonl", True),
    ],
)
def test_a_split_that_no_reader_uses_is_warned_of(put, tmp_path, caplog, path, warned):
    for name in ("a.jsonl", "plain/x.jsonl", "parted/test.jsonl"):
        put(name)
    put("a.csv", "question\nq")
    put("a.txt", "q")
    put("b.json", '{"test": [{"question": "q"}]}')
    pq.write_table(pa.table({"question": ["q"]}), tmp_path / "a.parquet")
    book = openpyxl.Workbook()
    book.active.append(["question"])
    book.active.append(["q"])
    for name, title in (("a.xlsx", "Sheet"), ("b.xlsx", "Test")):
        book.active.title = title
        book.save(tmp_path / name)
    assert read(tmp_path / path, split="test")
    assert ("data.split=test is not used" in caplog.text) == warned


def test_styled_empty_cells_are_not_looked_at(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in (["question", "answer"], ["q", 1]):
        book.active.append(row)
    for number in range(1, 101):
        book.active.cell(number, 16_384).number_format = "0%"
    book.save(path)
    looked_at = []
    monkeypatch.setattr(tables, "as_text", lambda cell: looked_at.append(1) or as_text(cell))
    assert read(path) == [("q", "1")]
    assert len(looked_at) < 3 * 16_384  # the search for the header sees whole rows


def test_a_source_that_loses_nearly_all_its_rows_is_refused(put):
    def folder(bad):
        rows = [{"question": ""}] * bad + [{"question": "q"}]
        return put("set/a.jsonl", "\n".join(map(json.dumps, rows))).parent

    assert asked(folder(bad=3)) == ["q"]
    with pytest.raises(UserError, match="19 of 20 rows cannot be asked"):
        asked(folder(bad=19))
