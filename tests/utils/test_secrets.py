import json

import pytest

from motab_train.config.recipe import load_recipe, recipe_names
from motab_train.config.settings import Recipe
from motab_train.reporting.model_card import model_card
from motab_train.reporting.report import write_report
from motab_train.utils.secrets import redact
from report_support import SECRETS, make_run, make_study


@pytest.mark.parametrize(
    ("key", "value", "shown"),
    [
        ("teacher.engine_args.hf_token", "s3cr3t", "[hidden]"),
        ("method_options.credentials.user", "s3cr3t", "[hidden]"),
        ("", [{"apiKey": 1234, "max_tokens": 5}], [{"apiKey": "[hidden]", "max_tokens": 5}]),
        ("teacher.api_key_env", "MY_KEY", "MY_KEY"),
        ("teacher.url", "http://host:8000/v1", "http://host:8000/v1"),
        ("teacher.url", "https://host/s3cr3t/v1", "https://host/[hidden]"),
        ("", "At s3://me:p@ss@host/a.csv it", "At s3://[hidden]@host/a.csv it"),
        ("", "Is it https://host/a.csv?sig=s3 ?", "Is it https://host/a.csv?[hidden] ?"),
        ("", "Add a.hf_token=s3cr3t seed=1", "Add a.hf_token=[hidden] seed=1"),
        ("", "Authorization: Bearer s3cr3t", "Authorization: Bearer [hidden]"),
        ("", f"hf_{'a' * 34} for hf_overrides", "[hidden] for hf_overrides"),
        ("", "It refused from-the-variable.", "It refused [hidden]."),
    ],
)
def test_secrets_are_known_by_their_key_their_form_or_their_variable(
    key, value, shown, monkeypatch
):
    monkeypatch.setenv("VLLM_API_KEY", "from-the-variable")
    assert redact(value, key) == shown


@pytest.mark.parametrize("name", recipe_names())
def test_nothing_in_a_shipped_recipe_is_hidden(name):
    recipe = load_recipe(name).model_dump(mode="json")
    assert redact(recipe) == recipe


def test_no_page_and_no_card_holds_a_secret(tmp_path):
    run = make_run(tmp_path / "run", recipe=json.dumps(SECRETS))
    message = f"Cannot read {SECRETS['data']['path']}"
    failed, tuned = {tmp_path / "a/seed_0": message}, {"a": {"method_options.api_key": "s3cr3t"}}
    make_study(tmp_path, {"a": [0.5]}, failed=failed, tuned=tuned, notes=[message])
    files = [write_report([run]), *tmp_path.glob("comparison.*")]
    card = model_card(Recipe(**SECRETS), [], "AutoModelForCausalLM")
    for text in (card, *(file.read_text() for file in files)):
        assert "questions.jsonl" in text
        assert "s3cr3t" not in text
