"""An export differs from its source only in the weights, and in what would change their meaning."""

import json
import shutil
from pathlib import Path
from types import MethodType, SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, GenerationConfig

import family_models
import support
from motab_train.config.hf_overrides import completed
from motab_train.config.recipe import from_overrides
from motab_train.errors import UserError
from motab_train.training import loss
from motab_train.training.kernels import Kernels
from motab_train.training.model import PackedModel
from motab_train.training.samples import Batch

pytestmark = pytest.mark.slow
CPU, END, IDS = torch.device("cpu"), 331, list(range(100, 180))
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 128}


def change(path, *without, **values):
    raw = {key: value for key, value in json.loads(path.read_text()).items() if key not in without}
    path.write_text(json.dumps(raw | values))


@pytest.fixture
def source(tmp_path):
    """In shards, and with the config that transformers 4 would have written."""
    folder = Path(support.tiny_qwen(tmp_path / "source"))
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16)
    (folder / "model.safetensors").unlink()
    model.save_pretrained(folder, max_shard_size="100KB")
    old = dict(torch_dtype="bfloat16", rope_theta=5e6, rope_scaling=None)
    change(folder / "config.json", "dtype", "rope_parameters", **old)
    return folder


def export(source, dtype, *overrides):
    """Moves each weight and exports. ZeRO-3's part in this is in `family_programs`."""
    from motab_train.toy.tokenizer import build_tokenizer
    from motab_train.training.export import export_student
    from motab_train.training.trainer import Trainer

    recipe = from_overrides([f"student.model={source}", *overrides])
    model, folder = PackedModel(recipe, dtype, Kernels(), CPU), source.with_name("export")
    for parameter in model.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter) * parameter.requires_grad
    world = SimpleNamespace(is_main=True, on_main=lambda work: work())
    zero = SimpleNamespace(gather=torch.Tensor.detach)
    trainer = SimpleNamespace(recipe=recipe, dtype=dtype, model=model, world=world, zero=zero)
    trainer.weights = MethodType(Trainer.weights, trainer)
    export_student(trainer, SimpleNamespace(end_of_turn=END, tokenizer=build_tokenizer()), folder)

    loaded = AutoModelForCausalLM.from_pretrained(folder)
    if not model.adapter:
        for name, parameter in model.lm.named_parameters():
            assert torch.equal(loaded.get_parameter(name).float(), parameter.float()), name
    if dtype == "float32":
        ours = model(Batch.of_sequences([IDS], CPU), loss.target_logprobs)
        theirs = loaded(torch.tensor([IDS])).logits[0].log_softmax(-1)[range(79), IDS[1:]]
        torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)
    return folder


def differing(source, folder):
    """The export's files, weights apart, that are new or changed."""
    names = set()
    for path in folder.rglob("*.*"):
        if path.suffix == ".safetensors":
            continue
        name = path.relative_to(folder)
        if not (source / name).exists() or (source / name).read_bytes() != path.read_bytes():
            names.add(str(name))
    return names


def test_files_are_copied_and_other_weights_are_not(source):
    (source / "additional_chat_templates").mkdir()
    kept = ["layers_x.py", "tokenizer.model", "LICENSE"]
    for name in [*kept, "additional_chat_templates/tools.jinja"]:
        (source / name).write_text(name)
    change(source / "config.json", auto_map={"AutoModel": "modeling_x.Model"})
    (source / "modeling_x.py").write_text("from .layers_x import Layer")
    (source / "preprocessor_config.json").write_text('{"auto_map": {"A": ["image_x.A", null]}}')
    (source / "image_x.py").touch()
    expected = {path.relative_to(source) for path in source.rglob("*")}
    (source / "original").mkdir()
    others = ["README.md", "pytorch_model.bin", "consolidated.safetensors", "params.json", "a.gguf"]
    others += ["credentials.json", "keys.txt", "upload.py", "additional_chat_templates/notes.txt"]
    for name in [*others, "original/config.json", "pytorch_model.bin.index.json"]:
        (source / name).write_text(name)
    folder = export(source, "bfloat16")
    assert {path.relative_to(folder) for path in folder.rglob("*")} == expected
    assert not differing(source, folder) and len(list(folder.glob("model-*"))) > 1


def test_a_float32_run_of_a_bfloat16_source_changes_the_dtype_alone(source):
    folder, index = export(source, "float32"), "model.safetensors.index.json"
    assert differing(source, folder) == {"config.json", index}
    before, after = (json.loads((f / "config.json").read_text()) for f in (source, folder))
    assert after == before | {"torch_dtype": "float32"}
    sizes = [
        json.loads((f / index).read_text())["metadata"]["total_size"] for f in (source, folder)
    ]
    assert sizes[1] == 2 * sizes[0]


def test_a_bfloat16_run_of_a_float32_source_stays_float32(tmp_path):
    source = Path(support.tiny_qwen(tmp_path / "source"))
    folder = export(source, "bfloat16")
    assert not differing(source, folder)
    assert {tensor.dtype for tensor in support.weights(folder).values()} == {torch.float32}


def test_a_pickled_source_keeps_its_names_its_tied_copy_and_what_we_do_not_load(tmp_path):
    source = Path(support.tiny_qwen(tmp_path / "source", tie_word_embeddings=True))
    stored = {name.removeprefix("model."): t for name, t in support.weights(source).items()}
    stored |= {"lm_head.weight": stored["embed_tokens.weight"], "mtp.fc.weight": torch.randn(3)}
    (source / "model.safetensors").unlink()
    torch.save(stored, source / "pytorch_model.bin")
    written = support.weights(export(source, "float32"))
    assert written.keys() == stored.keys()
    assert torch.equal(written["mtp.fc.weight"], stored["mtp.fc.weight"])
    assert torch.equal(written["lm_head.weight"], written["embed_tokens.weight"])


def test_a_source_that_lacks_a_weight_is_refused_before_training(tmp_path):
    path = Path(support.tiny_qwen(tmp_path), "model.safetensors")
    save_file({k: t.clone() for k, t in load_file(path).items() if k != "lm_head.weight"}, path)
    with pytest.raises(UserError, match=r"no tensor of its own for lm_head\.weight"):
        export(tmp_path, "float32")


@pytest.mark.parametrize("has_file", [True, False])
def test_generation_stops_at_the_end_of_turn_that_was_trained(source, has_file):
    change(source / "config.json", eos_token_id=7)
    change(source / "generation_config.json", eos_token_id=7, do_sample=True, top_k=11)
    if not has_file:
        (source / "generation_config.json").unlink()
    folder = export(source, "bfloat16")
    generation = GenerationConfig.from_pretrained(folder)
    assert generation.eos_token_id == [7, END] and (generation.top_k == 11) == has_file
    assert differing(source, folder) == {"generation_config.json"}


@pytest.mark.parametrize("key", ["rope_scaling", "rope_parameters"])
def test_yarn_reaches_the_trainer_and_the_export_with_the_models_own_theta(source, key):
    overrides = json.dumps({key: YARN, "rms_norm_eps": 0.001})
    folder = export(source, "float32", f"student.engine_args.hf_overrides={overrides}")
    raw = json.loads((folder / "config.json").read_text())
    assert (raw["rope_scaling"], raw["rope_theta"], raw["rms_norm_eps"]) == (YARN, 5e6, 0.001)
    assert "rope_parameters" not in raw


def test_rope_for_each_kind_of_layer_is_overridden_under_a_text_config(tmp_path):
    source = Path(family_models.save(family_models.FAMILIES["gemma3_vision"], tmp_path / "source"))
    config = AutoConfig.from_pretrained(source)
    for wrong, message in (
        ({"rope_scaling": YARN}, "under text_config"),
        ({"text_config": {"rope_scaling": YARN}}, "for each kind of layer"),
    ):
        with pytest.raises(UserError, match=message):
            completed(config, wrong)
    overrides = json.dumps({"text_config": {"rope_parameters": {"full_attention": YARN}}})
    folder = export(source, "float32", f"student.engine_args.hf_overrides={overrides}")
    assert AutoConfig.from_pretrained(folder).text_config.rope_parameters == {
        "full_attention": YARN | {"rope_theta": 1e6},
        "sliding_attention": {"rope_type": "default", "rope_theta": 1e4},
    }


def test_an_override_that_a_config_file_would_undo_is_refused(source):
    with pytest.raises(UserError, match="sliding_window is 9 in the engine but would be None"):
        export(source, "float32", "student.engine_args.hf_overrides={sliding_window: 9}")


def test_an_adapter_merges_into_gpt2s_transposed_weights(tmp_path):
    config = AutoConfig.for_model("gpt2", vocab_size=332, n_embd=32, n_layer=1, n_head=2)
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path / "source")
    folder = export(tmp_path / "source", "float32", "train.lora.rank=2", "train.lora.alpha=200")
    assert (folder / "adapter/adapter_config.json").exists()
    shutil.rmtree(tmp_path / "source")
    assert not (export(folder.rename(tmp_path / "source"), "float32") / "adapter").exists()


def test_an_adapter_names_the_hub_model_whose_snapshot_it_was_trained_on(tmp_path, monkeypatch):
    from motab_train.training import source

    asked, revision = [], "0123456789" * 4
    monkeypatch.setattr(source, "snapshot_download", lambda *args, **keys: asked.append(args))
    snapshot = Path(support.tiny_qwen(tmp_path / "models--a-b--c.d/snapshots" / revision))
    folder = export(snapshot, "float32", "train.lora.rank=2")
    config = json.loads((folder / "adapter/adapter_config.json").read_text())
    assert (config["base_model_name_or_path"], config["revision"]) == ("a-b/c.d", revision)
    assert asked == [("a-b/c.d",)]  # for the licence, which loading a model does not fetch
