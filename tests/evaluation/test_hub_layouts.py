"""Every data set that a recipe or a benchmark names, as made-up rows in its layout on the hub.

Each is read as a local copy, and through `datasets` as the hub's would be.
"""

import csv
import json
import random

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from motab_train.config.recipe import load_recipe, recipe_names, with_values
from motab_train.config.settings import Recipe
from motab_train.data import recipe_questions
from motab_train.evaluation import benchmarks, ifeval
from motab_train.evaluation.benchmarks import PROTOCOLS
from stand_in_hub import stand_in_hub

SUMS = [
    {"problem": f"What is {n} + 1?", "solution": "Add.", "answer": f"{n + 1}"} for n in range(3)
]
KWARGS = [[{}, {"relation": "at least", "num_words": 40}], [{}], [{"num_placeholders": 2}]]
ACEREASON = [
    {"category": "math" if n % 4 else "code", "source": "s", "input": f"q{n // 2}", "output": "o"}
    for n in range(60)
]


def card(folder, **subsets):
    configs = [{"config_name": name, "data_files": files} for name, files in subsets.items()]
    (folder / "README.md").write_text(f"---\nconfigs: {json.dumps(configs)}\n---\n")


def json_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def aime24(folder):
    (folder / "data").mkdir()
    rows = [{"id": 60 + n, **row, "url": "u", "year": "2024"} for n, row in enumerate(SUMS)]
    pq.write_table(pa.Table.from_pylist(rows), folder / "data/train-00000-of-00001.parquet")
    card(folder, default=[{"split": "train", "path": "data/train-*"}])


def aime25(folder):
    rows = [{"problem": r["problem"], "answer": n + 1, "id": str(n)} for n, r in enumerate(SUMS)]
    json_lines(folder / "test.jsonl", rows)


def math500(folder):
    rows = [row | {"subject": "Algebra", "level": 2, "unique_id": "test/a/1.json"} for row in SUMS]
    json_lines(folder / "test.jsonl", rows)


def gpqa_diamond(folder):
    names = ["Question", "Correct Answer", *(f"Incorrect Answer {n}" for n in (1, 2, 3))]
    for subset, count in (("gpqa_main", 5), ("gpqa_diamond", 3)):
        with (folder / f"{subset}.csv").open("w", newline="") as file:
            rows = [[f"What is {n} + 1?", n + 1, "NA", "07", "x\ny", n] for n in range(count)]
            csv.writer(file).writerows([[*names, "Record ID"], *rows])
    (folder / "license.txt").write_text("Terms.")
    card(folder, gpqa_main="gpqa_main.csv", gpqa_diamond="gpqa_diamond.csv")


def instructions(folder):
    rows = [
        {"key": n, "prompt": SUMS[n]["problem"], "instruction_id_list": ["a"] * len(k), "kwargs": k}
        for n, k in enumerate(KWARGS)
    ]
    json_lines(folder / "ifeval_input_data.jsonl", rows)


def limo(folder):
    rows = [{"question": r["problem"], "solution": "Add.", "answer": r["answer"]} for r in SUMS]
    json_lines(folder / "limo-v2.jsonl", rows)


def acereason(folder):
    datasets.Dataset.from_list(ACEREASON).save_to_disk(folder / "sft_data.parquet", num_shards=3)


LAYOUTS = {
    "HuggingFaceH4/aime_2024": aime24,
    "math-ai/aime25": aime25,
    "HuggingFaceH4/MATH-500": math500,
    "Idavidrein/gpqa": gpqa_diamond,
    "google/IFEval": instructions,
    "GAIR/LIMO-v2": limo,
    "nvidia/AceReason-1.1-SFT": acereason,
}


@pytest.fixture(params=["folder", "hub"])
def copy_of(request, tmp_path, monkeypatch):
    """Lays a data set out. Returns its folder, or None when its name now leads there."""

    def copy_of(name):
        (folder := tmp_path / "copy").mkdir()
        LAYOUTS[name](folder)
        hub.publish(f"datasets/{name}", folder)
        return str(folder) if request.param == "folder" else None

    with stand_in_hub(monkeypatch, tmp_path / "home") as hub:
        yield copy_of


def test_every_named_data_set_has_a_layout_here():
    paths = {load_recipe(name).data.path for name in recipe_names()}
    named = {path for path in paths if "/" in path} | {p.repository for p in PROTOCOLS.values()}
    assert named == set(LAYOUTS)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_benchmark_layouts(copy_of, name, monkeypatch, caplog):
    # The checker is an extra, and has its own tests.
    for module in (ifeval, benchmarks):
        monkeypatch.setattr(module, "load_checker", lambda: None)
    monkeypatch.setattr(ifeval, "_check", lambda *_: None)
    folder = copy_of(PROTOCOLS[name].repository)
    items = benchmarks.load_benchmark(f"{name}={folder}" if folder else name, Recipe()).items
    assert [item.question for item in items] == [row["problem"] for row in SUMS]
    if name == "ifeval":
        given = [[arguments for _, arguments in item.instructions] for item in items]
        assert [[{k: v for k, v in a.items() if v} for a in each] for each in given] == KWARGS
    elif name == "gpqa_diamond":
        assert f"({items[2].answer}) 3\n" in items[2].prompt and ") 07\n" in items[2].prompt
    else:
        assert [item.answer for item in items] == ["1", "2", "3"]
    assert "motab_train" not in caplog.text


def test_limo(copy_of):
    recipe = load_recipe("qwen3_4b_self")
    path = copy_of(recipe.data.path) or recipe.data.path
    questions = recipe_questions(with_values(recipe, {"data.path": path}))
    assert [[q.question, q.solution, q.answer] for q in questions] == [[*r.values()] for r in SUMS]


def test_acereason_is_drawn_as_from_one_list(copy_of):
    recipe = load_recipe("qwen3_4b_acereason")
    path = copy_of(recipe.data.path) or recipe.data.path
    questions = recipe_questions(with_values(recipe, {"data.path": path, "data.sample": 5}))
    pool = list(dict.fromkeys(row["input"] for row in ACEREASON if row["category"] == "math"))
    drawn, generator = pool[:5], random.Random(recipe.seed)
    for seen, text in enumerate(pool[5:], 6):
        if (slot := generator.randrange(seen)) < 5:
            drawn[slot] = text
    assert [q.question for q in questions] == sorted(drawn, key=pool.index)
    assert not any(question.row for question in questions)
