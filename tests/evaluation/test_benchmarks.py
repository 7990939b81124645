import csv
import json
import random
import sys
from collections import Counter
from importlib.util import find_spec
from types import SimpleNamespace

import openpyxl
import pytest

from motab_train.config.recipe import from_overrides
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.evaluation import benchmarks, ifeval
from motab_train.evaluation.benchmarks import (
    MATHS_REQUEST,
    load_benchmark,
    load_benchmarks,
)
from motab_train.evaluation.scoring import paper_average
from motab_train.grading.grader import Grader

SUMS = [{"id": 60 + n, "problem": f"What is {n} + 1?", "answer": f"{n + 1:03}"} for n in range(4)]
INSTRUCTIONS = [
    {
        "key": 1,
        "prompt": "Write under three sentences, with no commas.",
        "instruction_id_list": ["punctuation:no_comma", "length_constraints:number_sentences"],
        "kwargs": [{"relation": None}, {"relation": "less than", "num_sentences": 3}],
    },
    {
        "key": 2,
        "prompt": "Put your reply in quotes.",
        "instruction_id_list": ["startend:quotation"],
        "kwargs": [{}],
    },
]


@pytest.fixture
def write(tmp_path):
    def write(rows, name="rows.jsonl"):
        (tmp_path / name).write_text("".join(json.dumps(row) + "\n" for row in rows))
        return str(tmp_path / name)

    return write


@pytest.fixture
def gpqa(tmp_path):
    with (tmp_path / "gpqa_diamond.csv").open("w", newline="") as file:
        table = csv.writer(file)
        wrong = [f"Incorrect Answer {n}" for n in (1, 2, 3)]
        table.writerow(["Question", "Correct Answer", *wrong, "Record ID"])
        table.writerows([f"Gas\n{n}?", "argon\n", "tin", "lead", "gold", n] for n in range(100))
    return f"GPQA-Diamond={file.name}"


@pytest.fixture
def no_cached_checker():
    ifeval.load_checker.cache_clear()


@pytest.fixture
def real_checker(tmp_path, monkeypatch):
    if not find_spec("lm_eval"):
        pytest.skip("needs the ifeval extra")
    import nltk

    # A sentence splitter that knows no abbreviations, so that nothing is downloaded.
    english = tmp_path / "tokenizers" / "punkt_tab" / "english"
    english.mkdir(parents=True)
    for name in ("collocations.tab", "sent_starters.txt", "abbrev_types.txt", "ortho_context.tab"):
        (english / name).touch()
    monkeypatch.setattr(nltk.data, "path", [str(tmp_path)])


def judged(benchmark, responses):
    with Grader() as grader:
        records = [
            {"item": index, "sample": sample, "finished": text != "cut", "response": text}
            | benchmark.judge(benchmark.items[index], text, grader)
            for index, texts in enumerate(responses)
            for sample, text in enumerate(texts)
        ]
    return json.loads(json.dumps(records))


@pytest.mark.parametrize(
    ("typed", "name"), [("AIME24", "aime24"), ("aime_2024", "aime24"), ("AIME-2025", "aime25")]
)
def test_aime_follows_the_protocol(write, typed, name):
    benchmark = load_benchmark(f"{typed}={write(SUMS)}", Recipe())
    assert (benchmark.name, benchmark.samples, len(benchmark.items)) == (name, 8, 4)
    item = benchmark.items[1]
    assert (item.id, item.answer) == ("61", "002")
    assert item.prompt.startswith("What is 1 + 1?") and r"\boxed{}" in item.prompt


def test_summary(write):
    benchmark = load_benchmark(f"aime24={write(SUMS)}", Recipe(eval={"limit": 2, "samples": 4}))
    assert (benchmark.samples, len(benchmark.items)) == (4, 2)
    records = judged(benchmark, [[r"\boxed{1}", "cut", "cut", "cut"], [r"\boxed{2}"] * 4])
    records[1]["status"] = "timeout"
    summary = benchmark.summarize(iter(records + records[:1]))
    assert (summary["pass@1"], summary["pass@4"]) == (5 / 8, 1) and "pass@8" not in summary
    assert summary["pass@4_low"] == pytest.approx(2 / (2 + 3.841459))
    assert summary["cut_by_length"] == 3 / 8
    assert (summary["timeouts"], summary["no_answers"], summary["bad_golds"]) == (1, 2, 0)


def test_math500_is_scored_by_level(write):
    rows = [row | {"level": level} for row, level in zip(SUMS, [1, 5, 5, 1], strict=True)]
    benchmark = load_benchmark(f"MATH-500={write(rows)}", Recipe())
    summary = benchmark.summarize(judged(benchmark, [["1"], ["2"], ["9"], ["4"]]))
    scores = [summary[f"{part}pass@1"] for part in ("", "level_1/", "level_5/")]
    assert scores == [0.75, 1, 0.5]


def test_math500_has_the_papers_levels(public_data):
    benchmark = load_benchmark(f"math500={public_data / 'math500.jsonl'}", Recipe())
    sizes = Counter(item.group for item in benchmark.items)
    assert [sizes[f"level_{n}"] for n in range(1, 6)] == [43, 90, 105, 128, 134]


def test_gpqa_is_shuffled_by_seed(gpqa):
    first, again, other = (load_benchmark(gpqa, Recipe(seed=seed)) for seed in (0, 0, 1))
    assert first == again != other
    assert {item.answer for item in first.items} == set("ABCD")
    assert all(f"({item.answer}) argon\n" in item.prompt for item in first.items)
    records = judged(first, [[rf"\boxed{{{letter}}}" for letter in "ABCD"]] * 100)
    summary = first.summarize(records)
    assert (summary["pass@1"], summary["pass@4"]) == (0.25, 1)


def test_a_failed_fetch_of_gpqa_says_that_it_is_gated(monkeypatch):
    def refuse(source):
        raise UserError(f"refused {source.split, source.subset}")
        yield

    monkeypatch.setattr(benchmarks, "read_rows", refuse)
    with pytest.raises(UserError, match=r"(?s)gated.*gpqa_diamond=FILE.*'train', 'gpqa_diamond'"):
        load_benchmark("gpqa", Recipe())


@pytest.mark.parametrize("column", ["problem", "task"])
def test_a_question_file_uses_the_recipes_prompt_but_not_its_selection(write, column):
    path = write([{column: row["problem"], "answer": row["answer"]} for row in SUMS], "held.jsonl")
    data = {"prompt": "{question} {}", "question_column": "task", "limit": 1}
    benchmark = load_benchmark(path, Recipe(data=data, eval={"limit": 3}))
    assert (benchmark.name, benchmark.samples, len(benchmark.items)) == ("held", 1, 3)
    assert benchmark.items[0].prompt == "What is 0 + 1? {}"


@pytest.mark.parametrize(
    ("entries", "rows", "message"),
    [
        (["MATH50"], SUMS, "Did you mean 'math500'"),
        (["ifevl={}"], SUMS, "Did you mean 'ifeval'"),
        (["absent/rows.jsonl"], SUMS, "not a file"),
        (["aime24={}x"], SUMS, "does not exist"),
        (["aime24={}"], [], "no rows"),
        (["math500={}"], SUMS, "line 1 has no 'level'"),
        (["ifeval={}"], [INSTRUCTIONS[0] | {"kwargs": [{}]}], "line 1: instruction_id_list"),
        (["{}"], [*SUMS, {"problem": "Why?"}], "1 of 5 questions have no answer"),
        (["aime24={}", "AIME2024={}"], SUMS, "two benchmarks named 'aime24'"),
    ],
)
def test_mistakes(write, entries, rows, message):
    recipe = Recipe(eval={"benchmarks": [entry.format(write(rows)) for entry in entries]})
    with pytest.raises(UserError, match=message):
        load_benchmarks(recipe)


def test_bad_golds_are_reported_on_loading(write, gpqa, caplog):
    path = write([*SUMS, {"id": "odd", "problem": "Why?", "answer": "It is left to the reader."}])
    loaded = load_benchmarks(Recipe(eval={"benchmarks": [path, gpqa]}))
    assert [benchmark.name for benchmark in loaded] == ["rows", "gpqa_diamond"]
    assert "1 of 5 gold answers" in caplog.text and "question odd" in caplog.text


@pytest.mark.usefixtures("no_cached_checker")
def test_ifeval_says_what_to_install(write, monkeypatch):
    entry = f"IFEval={write(INSTRUCTIONS)}"
    monkeypatch.setitem(sys.modules, "nltk", None)
    with pytest.raises(UserError, match=r"pip install .*\[ifeval\]"):
        load_benchmark(entry, Recipe())
    without_data = SimpleNamespace(data=SimpleNamespace(find={}.__getitem__))
    monkeypatch.setitem(sys.modules, "nltk", without_data)
    with pytest.raises(UserError, match=r"nltk\.downloader punkt_tab"):
        load_benchmark(entry, Recipe())


@pytest.mark.slow
@pytest.mark.usefixtures("real_checker")
def test_ifeval_scores(write):
    benchmark = load_benchmark(f"ifeval={write(INSTRUCTIONS)}", Recipe())
    assert benchmark.final_answer_only and benchmark.items[1].prompt == INSTRUCTIONS[1]["prompt"]
    # The first has a comma; the second passes only once its opening line is dropped.
    responses = [["Well, yes. That is all."], ['Here it is:\n"Hello"']]
    summary = benchmark.summarize(judged(benchmark, responses))
    keys = [f"{level}_level_{mode}" for mode in ("strict", "loose") for level in ("prompt", "inst")]
    assert [summary[key] for key in keys] == pytest.approx([0, 1 / 3, 1 / 2, 2 / 3])
    assert (summary["pass@1"], summary["mean"]) == pytest.approx((0, 3 / 8))
    assert benchmark.summarize(judged(benchmark, [["Yes."], ['"Hello"']]))["pass@1"] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("real_checker")
def test_ifeval_verdicts_are_repeatable(write):
    arguments = {"letter": "#", "let_frequency": 1, "let_relation": "at least"}
    row = {"prompt": "Use #.", "instruction_id_list": ["keywords:letter_frequency"]}
    benchmark = load_benchmark(f"ifeval={write([row | {'kwargs': [arguments]}])}", Recipe())
    state = random.getstate()
    records = judged(benchmark, [["abcdefghijklm"] * 20])
    assert len({record["correct"] for record in records}) == 1
    assert random.getstate() == state


@pytest.mark.slow
@pytest.mark.usefixtures("real_checker")
def test_ifeval_refuses_an_unknown_instruction_on_loading(write):
    path = write([INSTRUCTIONS[1] | {"instruction_id_list": ["no:such"]}])
    with pytest.raises(UserError, match=r"prompt 2 .*no:such"):
        load_benchmark(f"ifeval={path}", Recipe())


def test_an_unavailable_benchmark_is_skipped_only_on_request(monkeypatch, write, caplog):
    def refuse(source):
        if source.path != own:
            raise UserError("no access")
        yield "line 1", {}

    def load(names, *more, skip=True):
        overrides = [f"eval.benchmarks=[{names}]", f"eval.skip_unavailable={skip}", *more]
        return [found.name for found in benchmarks.load_benchmarks(from_overrides(overrides))]

    own = write(SUMS)
    monkeypatch.setattr(benchmarks, "read_rows", refuse)
    for name in ("gpqa_diamond", "math500"):
        assert load(f"{name}, {own}") == ["rows"] and f"{name} will NOT be" in caplog.text
        with pytest.raises(UserError, match="Cannot fetch"):
            load(f"{name}, {own}", skip=False)
    with pytest.raises(UserError, match="no access"):  # A local copy is the user's to mend.
        load(f"math500={__file__}, {own}")
    with pytest.raises(UserError, match=r"No benchmark is available \(aime24, math500\)"):
        load("aime24, math500")
    with pytest.raises(UserError, match="No benchmark is available"):
        load(f"aime24, {own}", f"eval.validation={own}")
    with pytest.raises(UserError, match="Cannot fetch the benchmark aime24"):
        load(f"aime24, {own}", "eval.validation=aime24")


def with_splits(folder, kind, names):
    """A source with one question in each split, which is that split's name."""
    rows = {name: {"question": name, "answer": "1"} for name in names}
    path = folder / f"source.{kind}"
    if kind == "json":
        path.write_text(json.dumps({name: [row] for name, row in rows.items()}))
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for name, row in rows.items():
            sheet = book.create_sheet(name.title())
            sheet.append(list(row))
            sheet.append(list(row.values()))
        book.save(path)
    elif kind == "folder":
        path.mkdir()
        for name, row in rows.items():
            (path / f"{name}.jsonl").write_text(json.dumps(row))
    else:
        import datasets

        splits = {name: datasets.Dataset.from_list([row]) for name, row in rows.items()}
        datasets.DatasetDict(splits).save_to_disk(path)
    return str(path)


@pytest.mark.parametrize("kind", ["json", "xlsx", "folder", "saved"])
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("train validation test", "test"),
        ("train dev", "dev"),
        ("train_sft test_sft", "test_sft"),
        ("train holdout", "holdout"),
        ("train", "train"),
    ],
)
def test_a_benchmark_takes_its_held_out_split(tmp_path, kind, names, expected):
    path = with_splits(tmp_path, kind, names.split())
    assert [item.question for item in load_benchmark(path, Recipe()).items] == [expected]


@pytest.mark.parametrize("kind", ["json", "xlsx", "saved"])
def test_a_benchmark_with_no_clear_split_is_refused(tmp_path, kind):
    path = with_splits(tmp_path, kind, ["train", "easy", "hard"])
    with pytest.raises(UserError, match="Name that one `test`"):
        load_benchmark(path, Recipe())


def test_the_maths_benchmarks_ask_as_training_does(write, gpqa, caplog):
    entry = f"aime24={write(SUMS)}"

    def first(prompt, entry=entry, **options):
        data = {"prompt": prompt, "system": "Be brief."}
        (benchmark,) = load_benchmarks(Recipe(data=data, eval={"benchmarks": [entry]}), **options)
        assert benchmark.items[0].history == (("system", "Be brief."),)
        return benchmark.items[0].prompt

    standard = f"What is 0 + 1?\n\n{MATHS_REQUEST}"
    assert first("No. {row.id}: {question}") == "No. 60: What is 0 + 1?"
    assert first("{question}") == first("Q: {question}", released_wording=True) == standard
    assert not caplog.text
    assert first("{row.topic}: {question}") == standard and "no column 'topic'" in caplog.text
    assert first("Q: {question}", gpqa).startswith("Gas")


def test_a_question_file_keeps_its_dialogue_and_logs_nothing(write, caplog):
    path = write([{"question": "And doubled?", "history": [["3+4?", "7"]], "answer": 14}])
    with caplog.at_level("INFO"):
        (item,) = load_benchmark(path, Recipe()).items
    assert item.history == (("user", "3+4?"), ("assistant", "7")) and not caplog.text


@pytest.mark.parametrize("entry", ["{}", "aime24={}", "aime24={.parent}"])
@pytest.mark.parametrize("saved_as", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_data_encoding_applies_to_a_benchmark_that_is_not_unicode(tmp_path, entry, saved_as):
    path = tmp_path / "held.csv"
    # The only letter that tells the encodings apart lies beyond the first block that is decoded.
    path.write_bytes(f"problem,answer\n{'x' * 2**20},1\nCafé?,2\n".encode(saved_as))
    benchmark = load_benchmark(entry.format(path), Recipe(data={"encoding": "cp1252"}))
    assert benchmark.items[1].question == "Café?"


def test_the_papers_average():
    # The paper's row for MOTAB under Qwen3-32B, whose last column is 66.64.
    aime = {"aime24": (66.67, 57.57, 34.17), "aime25": (56.67, 50.71, 31.67)}
    row = {f"eval/{n}/pass@{k}": s for n in aime for k, s in zip((8, 4, 1), aime[n], strict=True)}
    for level, score in enumerate((93.02, 86.67, 95.24, 86.72, 73.88), 1):
        assert paper_average(row) is None
        row[f"eval/math500/level_{level}/pass@1"] = score
    assert paper_average(row | {"eval/math500/pass@1": 0}) == pytest.approx(66.64, abs=0.005)
