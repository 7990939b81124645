import pytest

from motab_train.config.recipe import from_overrides, load_recipe, recipe_names, recipe_yaml
from motab_train.errors import UserError
from motab_train.methods import find_method


def from_text(tmp_path, text, *overrides, encoding="utf-8"):
    path = tmp_path / "mine.yaml"
    path.write_text(text, encoding=encoding, newline="")
    return load_recipe(str(path), overrides)


@pytest.mark.parametrize("name", recipe_names())
def test_every_recipe_resolves_and_can_be_passed_back(name, tmp_path):
    recipe = load_recipe(name)
    assert recipe.student.model and recipe.data.path and recipe.output_dir == f"runs/{name}"
    assert recipe.teacher.model or not find_method(recipe.method).needs_teacher
    assert from_text(tmp_path, recipe_yaml(recipe)) == recipe


def test_the_headline_recipe_has_the_papers_settings():
    recipe = load_recipe("qwen3_4b_limo")
    train, motab = recipe.train, recipe.motab
    assert (recipe.rounds, train.epochs, train.global_batch_size) == (3, 2, 32)
    assert (train.learning_rate, train.min_learning_rate, train.warmup_ratio) == (5e-5, 1e-6, 0.05)
    assert (train.adam_beta1, train.adam_beta2, train.weight_decay) == (0.9, 0.95, 0.1)
    assert (motab.alpha, motab.top_k, recipe.max_length) == (1, 20, 32768)
    assert (motab.gamma0, motab.target_backtrack_rate) == (None, 0.5)
    assert (recipe.synthesis.samples_per_question, recipe.teacher.temperature) == (5, 0.6)


def test_a_file_extends_its_neighbour_and_overrides_win(tmp_path):
    (tmp_path / "base.yaml").write_text("extends: toy\nseed: 3\ntrain:\n  epochs: 9\n")
    recipe = from_text(tmp_path, "extends: base.yaml\ntrain.save_steps: 7\nmotab:\n", "seed=4")
    assert (recipe.seed, recipe.train.epochs, recipe.train.save_steps) == (4, 9, 7)
    assert recipe.motab.gamma0 == load_recipe("toy").motab.gamma0
    assert recipe.output_dir == "runs/mine"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_numbers_are_numbers_and_text_is_text(tmp_path, encoding):
    text = (
        "train:\r\n  learning_rate: 5e-5\r\nseed: 010\r\nwandb:\r\n  name: 025\r\n  project: no\r\n"
    )
    recipe = from_text(tmp_path, text, encoding=encoding)
    assert (recipe.train.learning_rate, recipe.seed) == (0.00005, 10)
    assert (recipe.wandb.name, recipe.wandb.project) == ("025", "no")


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("data.prompt={question}", "{question}"),
        (r"data.prompt=Q: {question} # in \boxed{}", r"Q: {question} # in \boxed{}"),
        (r'synthesis.step_delimiter=".\n"', ".\n"),
        ("output_dir=1e3", "1e3"),
        ("motab.revision_text=", ""),
        ("teacher.url=null", None),
        ("data.where.level=2", "2"),
        ("eval.benchmarks=[aime24, a.jsonl]", ["aime24", "a.jsonl"]),
        ("eval.benchmarks=math500", ["math500"]),
        ("motab.stitch=false", False),
    ],
)
def test_override_values(override, expected, tmp_path):
    recipe = from_overrides([override])
    found = recipe.model_dump()
    for part in override.partition("=")[0].split("."):
        found = found[part]
    assert found == expected
    assert from_text(tmp_path, recipe_yaml(recipe), "output_dir=1e3").data == recipe.data


BOMB = "a: &a [x,x,x,x,x,x,x,x]\n" + "".join(
    f"{b}: &{b} [{','.join([f'*{a}'] * 8)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("motab:\n  gama0: 0.2", "Unknown key 'motab.gama0'. Did you mean 'motab.gamma0'"),
        ("learning_rate: 1e-4", "Did you mean 'train.learning_rate'"),
        ("train:\n  lr: 1e-4", "Did you mean 'train.learning_rate'"),
        ("seed: 1\nrounds: 2\nseed: 2", "line 3: the key 'seed' is repeated"),
        ("train.epochs: 1\ntrain:\n  epochs: 2", "'train.epochs' is repeated"),
        ("motab:\n  gamma0: 3", "motab.gamma0: .* less than or equal to 1"),
        ("motab:\n  alpha: .nan", "motab.alpha"),
        ("rounds: true", "rounds: expected a number"),
        ("wandb:\n  mode: ofline", "wandb.mode: .* Did you mean 'offline'"),
        ("data:\n  prompt: Solve it.", r"data.prompt: must contain \{question\}"),
        ("teacher:\n  refresh: true", "teacher.refresh needs teacher.model=self"),
        ("teacher:\n  url: http://me:secret@host", "teacher.url: must look like [^@]*$"),
        ("extends: TOY", "Did you mean 'toy'"),
        ("extends: toi", "no recipe or file 'toi'.* Did you mean 'toy'"),
        ("extends: mine.yaml", "loop: mine.yaml -> mine.yaml"),
        ("seed: !!python/object/apply:os.getpid []", "plain data"),
        ("train:\n\tepochs: 1", "line 2: this is not valid YAML"),
        ("- a list", "not a recipe"),
        pytest.param("seed: " + "[" * 100_000, "too deeply nested", id="deep"),
        pytest.param(BOMB, "too large", id="aliases"),
        pytest.param("a: &a [*a]", "too deeply nested", id="cycle"),
    ],
)
def test_mistakes_name_their_cause(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "command", [r"\boxed", r"\frac", r"\text", r"\right", r"\neq", r"\sqrt", r"\(", r"\underline"]
)
def test_latex_in_double_quotes_is_refused(tmp_path, command, encoding):
    text = f"{{question}}\\nPut the result in {command}{{}}."
    with pytest.raises(UserError, match=r"line 2: data\.prompt has .*single quotes") as error:
        from_text(tmp_path, f'data:\n  prompt: "{text}"', encoding=encoding)
    assert command in str(error.value)
    with pytest.raises(UserError, match=r"teacher\.prompt.*single quotes"):
        from_overrides([f'teacher.prompt="{text}"'])
    assert from_text(tmp_path, f"data:\n  prompt: '{text}'").data.prompt == text


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"\\boxed{}\nthen\tthat\r\ne.g. \u00e9", "\\boxed{}\nthen\tthat\r\ne.g. é"),
        (r"\x08oxed \x09ext\x0Aeq", "\boxed \text\neq"),
    ],
)
def test_escapes_that_are_meant_survive_a_round_trip(tmp_path, typed, meant):
    recipe = from_text(tmp_path, f'data:\n  system: "{typed}"')
    assert recipe.data.system == meant
    assert from_text(tmp_path, recipe_yaml(recipe)) == recipe


@pytest.mark.parametrize(
    "key", ["student.format.template_kwargs", "teacher.engine_args", "method_options"]
)
def test_yes_and_no_are_truth_values_in_free_form_keys(tmp_path, key):
    recipe = from_text(tmp_path, f"{key}: {{a: no, b: [On], c: 'no', d: none}}", f"{key}.e.f=off")
    found = recipe.model_dump()
    for part in key.split("."):
        found = found[part]
    assert found == {"a": False, "b": [True], "c": "no", "d": "none", "e": {"f": False}}
    assert from_text(tmp_path, recipe_yaml(recipe)) == recipe


def test_where_takes_a_dotted_path():
    overrides = ["data.where.meta.level=05", "data.where.meta.hard=no"]
    assert from_overrides(overrides).data.where == {"meta.level": "05", "meta.hard": "no"}


def test_every_merge_key_counts_and_the_first_wins(tmp_path):
    text = (
        "method_options: {a: &a {top_p: 0.5}, b: &b {top_p: 0.7, temperature: 1}}\n"
        "student:\n  <<: *a\n  <<: *b\n"
    )
    student = from_text(tmp_path, text).student
    assert (student.top_p, student.temperature) == (0.5, 1)
