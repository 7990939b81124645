from types import SimpleNamespace

import pytest
from transformers import AutoConfig

from family_tokenizers import DATE, save_without_weights
from motab_train.chat import ChatModel

YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 512}
LINEAR = {"rope_type": "linear", "factor": 2.0}
CASES = [
    ({}, 512),
    ({"rope_parameters": YARN, "max_position_embeddings": 2048}, 2048),
    ({"rope_scaling": YARN}, 512),
    ({"rope_scaling": LINEAR}, 1024),
]


def load(folder, overrides=None, **config):
    save_without_weights("qwen3", folder, **{"max_position_embeddings": 512} | config)
    return ChatModel.load(str(folder), date=DATE, config_overrides=overrides)


@pytest.mark.parametrize(("changes", "length"), CASES)
def test_the_config_and_its_overrides_count_alike(changes, length, tmp_path, caplog):
    assert load(tmp_path, changes).context_length == length
    assert load(tmp_path, **changes).context_length == length
    assert ("max_position_embeddings: 2048" in caplog.text) == (changes == {"rope_scaling": YARN})


def test_an_override_merges_into_a_text_config(tmp_path):
    text = {"max_position_embeddings": 512, "vocab_size": 400}
    overrides = {"text_config": {"rope_parameters": LINEAR}}
    chat = load(tmp_path, overrides, model_type="qwen3_5", text_config=text)
    assert (chat.context_length, chat.embedding_size) == (1024, 400)


@pytest.mark.slow
@pytest.mark.parametrize("model_type", ["llama", "gemma3_text"])
@pytest.mark.parametrize("changes", [changes for changes, _ in CASES])
def test_vllm_allows_that_length_and_no_more(changes, model_type, tmp_path):
    from vllm.config.model import _get_and_verify_max_len

    if "rope_parameters" in changes and model_type == "gemma3_text":
        changes = changes | {"rope_parameters": {"full_attention": YARN}}
    length = load(tmp_path, model_type=model_type, **changes).context_length
    config = AutoConfig.from_pretrained(tmp_path)
    limit = SimpleNamespace(derived_max_model_len_and_key=(config.max_position_embeddings, ""))
    assert _get_and_verify_max_len(config, limit, None, length, False, None) == length
    with pytest.raises(ValueError, match="greater than the derived"):
        _get_and_verify_max_len(config, limit, None, length + 1, False, None)
