"""The manual's links and commands."""

import json
import re
import runpy
import shlex
import subprocess
import sys

import numpy as np
import pytest

import private_names
import support
from benchmarks import mawps_split, pooling
from motab_train.commands import cli
from motab_train.config.recipe import load_recipe, recipe_names
from motab_train.config.study import load_study
from motab_train.study.presentation import comparison_text

PARTS = support.ROOT / "studies/mawps_staged.parts"
SPLITS = "train", "validation", "test"
PAGES = sorted([*support.ROOT.glob("*.md"), *support.ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    found = (re.search(r"(?:^|\s)(?:motab-train|-m motab_train) (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_command_parses_and_the_quick_ones_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, ran = [argv for page in PAGES for argv in commands(page)], 0
    for argv in shown:
        args = cli.parse(argv)
        if (recipe := getattr(args, "recipe", None)) in recipe_names():
            load_recipe(recipe, args.overrides)
        if args.verb in ("plan", "recipes") and recipe in (None, *recipe_names()):
            assert cli.main(argv) == 0
            ran += 1
    assert len(shown) > 25 and ran > 2


def test_the_tutorial_shows_the_shipped_study(tmp_path):
    page = support.ROOT / "docs/experiments.md"
    (tmp_path / "toy.yaml").write_text(blocks(page, "yaml")[0])
    assert load_study(str(tmp_path / "toy.yaml")) == load_study("toy")
    [printed] = re.findall(r"(?ms)^test: .*?(?=\n```)", page.read_text("utf-8"))
    assert comparison_text(kept("toy")).endswith(printed)


def test_the_table_of_word_problems_follows_from_the_studys_seeds():
    arms = kept("mawps")
    page, study = (support.ROOT / "docs/benchmarks.md").read_text("utf-8"), load_study("mawps")
    assert [(arm["arm"], arm["seeds"]) for arm in arms] == [(a, study.seeds) for a in study.arms]

    def cell(values, sign):
        mean, half = values.mean(), 2.7764 * values.std(ddof=1) / 5**0.5  # Student's t, 5 seeds
        text = f"| {mean:{sign}.1f} ({mean - half:{sign}.1f} to {mean + half:{sign}.1f}) |"
        return text.replace("-", "\N{MINUS SIGN}")

    baseline, *others = (100 * np.array(arm["by_seed"]) for arm in arms)
    assert cell(baseline, "") in page
    for scores in others:
        assert cell(scores, "") + cell(scores - baseline, "+")[1:] in page


def kept(study):
    return json.loads((support.ROOT / f"studies/{study}.comparison.json").read_bytes())


@pytest.mark.parametrize("name", ["doors", "toy_forms", "pass_rate", "mawps_staged"])
def test_a_table_of_arms_is_its_studys_kept_result(name):
    page, study = (support.ROOT / "docs/benchmarks.md").read_text("utf-8"), load_study(name)
    section = page.partition(f"motab-train compare {name} ")[2].partition("\n## ")[0]
    rows = re.findall(r"(?m)^\| `(\w+)` (.*)", section.replace("\N{MINUS SIGN}", "-"))
    assert [arm for arm, _ in rows] == list(study.arms)
    for (_, row), arm in zip(rows, kept(name), strict=True):
        assert arm["seeds"] == study.seeds and arm["mean"] == pytest.approx(np.mean(arm["by_seed"]))
        shares = ["mean", "low", "high"]
        if arm["arm"] != rows[0][0]:
            shares.append("difference")
        if arm["difference_low"] != arm["difference_high"]:
            shares += ["difference_low", "difference_high"]
        costs = "teacher_generated_tokens", "teacher_scored_tokens", "trained_tokens"
        expected = [round(100 * arm[key], 1) for key in (*shares, "never_end")]
        expected += [round(arm[key]) for key in costs]
        assert [float(n) for n in re.findall(r"-?[\d.]+", row.replace(",", ""))] == expected


def test_the_staged_result_is_its_parts_pooled():
    pooled = pooling.pool(sorted(PARTS.glob("seeds_*.json")), PARTS / "rounds.jsonl")
    for ours, arm in zip(pooled, kept("mawps_staged"), strict=True):
        assert ours == {key: pytest.approx(value) for key, value in arm.items()}


def test_pooling_one_part_gives_the_intervals_of_compare():
    part = PARTS / "seeds_2_3_4.json"
    pooled = pooling.pool([part], PARTS / "rounds.jsonl")
    for ours, theirs in zip(pooled, json.loads(part.read_bytes()), strict=True):
        del ours["p_value"]
        assert ours == {key: pytest.approx(theirs[key]) for key in ours}


def test_the_figures_on_the_stages_follow_from_the_kept_rounds():
    page = " ".join((support.ROOT / "docs/benchmarks.md").read_text("utf-8").split())
    rows = support.lines(PARTS / "rounds.jsonl")

    def counts(arm, round, key):
        return np.array([row[key] for row in rows if (row["arm"], row["round"]) == (arm, round)])

    def percent(arm, round, key, of="answers"):
        return 100 * counts(arm, round, key).sum() / counts(arm, round, of).sum()

    for arm in kept("mawps_staged"):
        assert counts(arm["arm"], 2, "answers_right") / 300 == pytest.approx(arm["by_seed"][2:])
        assert (counts(arm["arm"], 1, "right") == counts("sft", 1, "right")).all()
    sft, opd, motab = (arm["teacher_generated_tokens"] for arm in kept("mawps_staged"))
    for figure in (
        f"for which the teacher wrote {opd:,.0f} tokens",  # it writes none in opd's own stage
        f"writes {(motab - opd) / (sft - opd):.0%} as much as that of `sft` in the second stage",
        f"and {motab / sft:.0%} as much in all",
        f"After the cold start it gets {percent('sft', 1, 'answers_right'):.1f}%",
        f"and {percent('sft', 1, 'answers_never_end'):.1f}% of its answers never end",
        f"{percent('motab', 2, 'uncorrected', 'samples'):.0f}% of the student's samples pass",
        f"only {percent('motab', 2, 'uncorrected_right', 'uncorrected'):.0f}% of those end right",
        f"{counts('motab', 2, 'samples_trained').mean():.0f} samples, and `sft` "
        f"{counts('sft', 2, 'samples_trained').mean():.0f}",
    ):
        assert figure in page


def test_the_readmes_accuracies_are_the_kept_results():
    page = (support.ROOT / "README.md").read_text("utf-8")
    for study, arms in {
        "doors": ("sft", "stitched", "unstitched", "both"),
        "toy_forms": ("sft", "stitched", "unstitched", "both"),
        "mawps": ("sft", "stitched", "online"),
    }.items():
        means = {arm["arm"]: f"{100 * np.mean(arm['by_seed']):.1f}" for arm in kept(study)}
        assert f"| {' | '.join(means[arm] for arm in arms)} |" in page
    assert f"`sft` gets {100 * kept('doors')[-1]['mean']:.1f} with" in page
    sft, _, motab = (f"{100 * arm['mean']:.1f}" for arm in kept("mawps_staged"))
    assert f"| {sft} | not run | {motab} | not run |" in page


def test_the_mawps_split_is_made_again_and_checks_itself(public_data, tmp_path):
    splits = {name: support.lines(public_data / f"mawps/{name}.jsonl") for name in SPLITS}
    source = [{"input": "Unused?", "target": 0.5}] * 2100
    for row in (row for rows in splits.values() for row in rows):
        line = int(row["id"].split("-")[1])
        source[line] = {"input": row["question"], "target": float(row["answer"])}
    (file := tmp_path / "source.jsonl").write_text("\n".join(map(json.dumps, source)))
    mawps_split.main(str(file), tmp_path)
    assert {name: support.lines(tmp_path / f"{name}.jsonl") for name in SPLITS} == splits
    file.write_text(file.read_text().replace("apples", "pears"))
    with pytest.raises(SystemExit, match="does not give the train"):
        mawps_split.main(str(file), tmp_path)


@pytest.mark.slow
def test_every_metric_that_a_run_writes_is_in_the_manual(tiny, tmp_path):
    reply = {"question": "Which colour?", "response": "Red."}
    (tmp_path / "mix.jsonl").write_text(json.dumps(reply))
    keys = {"synthesis.pass_rate": "[0,1]", "train.mix.path": "mix.jsonl", "loss.kind": "jsd"}
    tiny(keys | {"motab.gamma0": "null", "motab.stitch": "both"})
    written = {name for row in support.lines(tmp_path / "run/metrics.jsonl") for name in row}
    page = (support.ROOT / "docs/evaluating.md").read_text("utf-8")
    shown = {
        name.replace("ROLE", role)
        for name in re.findall(r"`(.*?)`", page)
        for role in ("student", "teacher")
    }
    assert len(written) > 60
    assert [name for name in sorted(written) if not {name, name.rpartition("/")[2]} & shown] == []


@pytest.mark.slow
def test_the_variant_in_the_manual(tmp_path, toy_student, toy_teacher):
    [code] = [b for b in blocks(support.ROOT / "docs/methods.md", "python") if "FORGIVING" in b]
    (tmp_path / "forgiving.py").write_text(code)
    method = runpy.run_path(tmp_path / "forgiving.py")["FORGIVING"]
    [t] = support.synthesize(support.toy_recipe(), support.toy_questions(1), method=method)
    assert t.steps[0].value > 0.9 and [step.boundary for step in t.steps[:2]] == [0.4, 0.2]


@pytest.mark.slow
@pytest.mark.long
def test_the_tutorial_on_experiments(tmp_path, toy_student, toy_teacher):
    page = support.ROOT / "docs/experiments.md"
    output = "".join(support.run(*argv, cwd=tmp_path) for argv in commands(page))
    assert "6 runs" in output and "paired by seed" in output and "starts afresh" in output
    assert any((tmp_path / "runs/soft/round_02/targets").iterdir())
    script = [sys.executable, "-c", *blocks(page, "python")]
    printed = subprocess.check_output(script, cwd=tmp_path, env=support.environment(), text=True)
    wrong, scores = printed.split(" ", 1)
    assert int(wrong) == round(100 * (1 - float(scores.rstrip("}\n").rpartition(" ")[2])))


def test_the_reading_list_names_what_is_there():
    page = (support.ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| \d+ \| \[?`(.*?)`.*? \| (.*?) \|", page)
    assert len(rows) > 10
    for file, names in rows:
        code = (support.ROOT / "motab_train" / file).read_text("utf-8")
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", code), (file, name)


def test_the_linter_finds_a_private_name_in_another_module(tmp_path):
    (tmp_path / "motab_train").mkdir()
    (tmp_path / "motab_train/a.py").write_text("class A:\n    def _own(self): self._own()\n")
    assert private_names.problems(tmp_path) == []
    (tmp_path / "motab_train/b.py").write_text(
        "from motab_train.a import A, _hidden\nA()._own()\nlibrary._theirs()\n"
    )
    assert [line.split()[1] for line in private_names.problems(tmp_path)] == ["_hidden", "_own"]
