"""The student as a Hugging Face model: its source's files, with the trained weights in them."""

import shutil
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file

from motab_train.chat import ChatModel, relabel_tokenizer
from motab_train.errors import RunError
from motab_train.training import export_configs as configs
from motab_train.training.checkpoints import as_os_error
from motab_train.training.source import SourceModel, read_shard
from motab_train.training.trainer import Trainer
from motab_train.utils.files import atomic

_Tensors = dict[str, torch.Tensor]


def export_student(
    trainer: Trainer, chat: ChatModel, folder: Path, with_adapter: bool = True
) -> None:
    """Every rank takes part in gathering the weights, and the main rank writes them.

    Leave out `with_adapter` if an adapter's base is not the student.model that people will load.
    """
    world, model = trainer.world, trainer.model
    weights = {
        name: tensor.cpu()
        for name, tensor in trainer.weights(with_tied=True)
        if world.is_main and name in model.layout.parameter_names
    }
    adapter = model.adapter.tensors(trainer.zero.gather) if model.adapter and with_adapter else {}

    def write(partial: Path) -> None:
        _check_whole(weights, adapter, model.source)
        for name in model.source.companions(chat.tokenizer.vocab_files_names.values()):
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(model.source.folder / name, partial / name)
        converted = _write_weights(model.source, weights, partial)

        def describe(raw: configs.Json) -> None:
            configs.declare_dtype(raw, trainer.dtype, converted)
            configs.write_overrides(raw, model.source_config, trainer.recipe.student.hf_overrides)

        configs.edit_json(partial / "config.json", describe)
        configs.stop_at(partial, chat.end_of_turn)
        relabel_tokenizer(chat.tokenizer, partial)
        if model.adapter and adapter:  # beside config.json, transformers would apply it twice
            model.adapter.save(adapter, partial / "adapter")
        for file in partial.rglob("*.safetensors"):  # safetensors ignores the umask
            shutil.copymode(partial / "config.json", file)

    def publish() -> None:
        with atomic(folder) as partial:
            try:
                write(partial)
            except SafetensorError as error:
                raise as_os_error(error, folder) from None

    world.on_main(publish)


def _check_whole(weights: _Tensors, adapter: _Tensors, source: SourceModel) -> None:
    """A ZeRO-3 parameter that was not gathered is an empty tensor, which would be saved."""
    broken = [name for name, tensor in weights.items() if tensor.shape != source.shapes[name]]
    broken += [name for name, tensor in adapter.items() if not tensor.numel()]
    if broken:
        raise RunError(
            f"{broken[0]} was not gathered whole, so the student is not exported. Run the same "
            "command again to resume from the last checkpoint."
        )


def _write_weights(source: SourceModel, trained: _Tensors, folder: Path) -> bool:
    """Keeps the source's shards. Returns whether any tensor needed another dtype."""
    files: dict[str, str] = {}
    size = 0
    converted = False
    for shard in source.shards:
        file = shard.stem.replace("pytorch_model", "model") + ".safetensors"
        tensors = {}
        for name, stored in read_shard(shard).items():
            tensor = trained.pop(name, stored)
            # float32 holds any trained weight exactly. A narrower type might round it.
            dtype = stored.dtype if stored.dtype == torch.float32 else tensor.dtype
            converted |= dtype != stored.dtype
            # A copy, since safetensors refuses tensors that share memory.
            tensors[name] = tensor.to(dtype, copy=True).contiguous()
            files[name] = file
            size += tensors[name].nbytes
        save_file(tensors, folder / file, metadata={"format": "pt"})
    if source.index:
        index = folder / "model.safetensors.index.json"
        shutil.copyfile(source.index, index)

        def describe(raw: configs.Json) -> None:
            raw["weight_map"] = files
            if converted:
                raw.setdefault("metadata", {})["total_size"] = size

        configs.edit_json(index, describe)
    return converted
