"""Checkpoints: whole float32 tensors in safetensors, so any number of ranks can load them."""

import errno
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from motab_train.errors import UserError
from motab_train.store.run_dir import Position, RunDir
from motab_train.training.trainer import Trainer
from motab_train.training.zero import STATES, FlatTensor
from motab_train.utils.files import flush_to_disk, partial_path, publish, remove, retire, write_text

_BASE = "base.sha256"  # with LoRA, the hash of the frozen weights, which are not saved


def save_checkpoint(trainer: Trainer, run: RunDir, position: Position) -> None:
    """The folder gets its name only when it is complete, so half a checkpoint is never resumed."""
    world = trainer.world
    folder = run.checkpoint(position.total_steps)
    partial = partial_path(folder)
    world.on_main(lambda: _begin(partial))
    try:
        failure = write_states(trainer, partial)
        world.each(lambda: _raise(failure))
        if trainer.model.adapter:
            world.on_main(lambda: write_text(partial / _BASE, trainer.model.source.fingerprint()))
        world.on_main(lambda: _finish(partial, folder, position))
    except OSError:
        if world.is_main:
            remove(partial)
        raise
    world.on_main(lambda: _prune(run, trainer.recipe.train.keep_checkpoints))


def load_checkpoint(trainer: Trainer, folder: Path, position: Position) -> None:
    trainer.world.on_main(lambda: _check_base(trainer, folder))
    states = _read_states(trainer, folder)
    trainer.world.each(lambda: trainer.zero.restore(states, position.total_steps))


def load_adapter(trainer: Trainer, folder: Path) -> None:
    """Goes on from an exported adapter, with an optimiser that has taken no step."""
    adapter = trainer.model.adapter
    assert adapter is not None

    def states() -> Iterator[tuple[torch.nn.Parameter, Mapping[str, FlatTensor]]]:
        for parameter, weight in adapter.read(folder):
            moments = dict.fromkeys(STATES, torch.zeros(weight.numel()))
            yield parameter, moments | {"weight": weight.flatten()}

    trainer.world.each(lambda: trainer.zero.restore(states(), step=0))


def write_states(trainer: Trainer, partial: Path) -> OSError | None:
    """The ranks gather a parameter for each of them, and then all write at once.

    Parameters of like size go together, so that nobody waits long. A rank that fails must still
    take part in the gathers, so it returns its failure at the end.
    """
    world = trainer.world
    failure = None
    parameters = sorted(_trained(trainer), key=lambda named: -named[1].ds_numel)
    for start in range(0, len(parameters), world.size):
        state = {}
        for writer, (name, parameter) in enumerate(parameters[start : start + world.size]):
            for key, tensor in trainer.zero.gather_state(parameter):
                if writer == world.rank and failure is None:
                    state[key] = tensor.cpu()
                    path = partial / f"{name}.safetensors"
        if state:
            try:
                save_file(state, path)
                flush_to_disk(path)
            except (SafetensorError, OSError) as error:
                failure = as_os_error(error, path)
    return failure


def _read_states(
    trainer: Trainer, folder: Path
) -> Iterator[tuple[torch.nn.Parameter, Mapping[str, FlatTensor]]]:
    """Each trained parameter with its saved state, which can be read until the next is yielded."""
    for name, parameter in _trained(trainer):
        path = folder / f"{name}.safetensors"
        try:
            with safe_open(path, framework="pt") as file:
                state = {key: file.get_slice(key) for key in STATES}
                if state["weight"].get_shape() != [parameter.ds_numel]:
                    raise UserError(
                        f"{path} belongs to another student.model, or another train.lora."
                    )
                yield parameter, state
        except (SafetensorError, FileNotFoundError) as error:
            raise UserError(
                f"{path} cannot be read ({error}). Restore it, or delete {folder} if there is "
                "an earlier checkpoint."
            ) from None


def _check_base(trainer: Trainer, folder: Path) -> None:
    source = trainer.model.source
    stored = folder / _BASE
    if stored.exists() and stored.read_text() != source.fingerprint():
        raise UserError(
            f"The weights of {source.name} have changed since the adapter in {folder} was trained "
            "on them. Restore them, or choose another output_dir."
        )


def as_os_error(error: SafetensorError | OSError, path: Path) -> OSError:
    """safetensors reports a full disk in an exception of its own."""
    if isinstance(error, OSError):
        return error
    found = re.search(r"os error (\d+)", str(error))
    if not found:
        return OSError(errno.EIO, str(error), str(path))
    number = int(found[1])
    return OSError(number, os.strerror(number), str(path))


def _trained(trainer: Trainer) -> list[tuple[str, torch.nn.Parameter]]:
    parameters = trainer.model.lm.named_parameters()
    return [(name, parameter) for name, parameter in parameters if parameter.requires_grad]


def _begin(partial: Path) -> None:
    for leftover in partial.parent.glob(".*"):
        remove(leftover)
    partial.mkdir(parents=True)


def _raise(failure: OSError | None) -> None:
    if failure:
        raise failure


def _finish(partial: Path, folder: Path, position: Position) -> None:
    (partial / "position.json").write_bytes(msgspec.json.encode(position))
    publish(partial, folder)


def _prune(run: RunDir, keep: int) -> None:
    for folder in run.checkpoints()[:-keep]:
        retire(folder)
