"""Whether a student whose output layer stays frozen can learn to end its turn."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from motab_train.chat.model import ChatModel
from motab_train.errors import UserError

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)

_SAME = 0.1  # rows that were never trained differ by rounding and decay, far less than this share
_ROWS_AT_ONCE = 4096
_OUTPUT_NAMES = ("lm_head", "embed_out", "output")


class _StoredMatrix(Protocol):
    """A slice of safetensors, whose class has no public name."""

    def get_shape(self) -> list[int]: ...
    def __getitem__(self, rows: slice) -> "Tensor": ...


def check_end_is_learned(chat: ChatModel, folder: Path) -> None:
    """For LoRA. Tokens with one output row get one probability, whatever the layers below learn."""
    layer = _output_layer(folder, chat.embedding_size)
    if layer is None:
        log.info("No output layer in safetensors, so the student's end of turn is not checked.")
        return
    twins = _twins(layer, chat.stop_ids)
    count = twins[chat.end_of_turn]
    if not count:
        return
    learned = [stop for stop in chat.stop_ids if not twins[stop] and chat.ends_turn(stop)]
    token = chat.decode(learned[:1]) or "TOKEN"
    raise UserError(
        f"The student never learned {chat.decode([chat.end_of_turn])}, with which its template "
        f"ends a turn: {count} other tokens have the same row in its output layer. LoRA leaves "
        "that layer frozen, so after training its answers would not end. Set "
        f"student.format.end_of_turn='{token}', a token that it did learn, or train without "
        "train.lora, or start from the instruct model."
    )


def _output_layer(folder: Path, rows: int) -> _StoredMatrix | None:
    """Unread until it is sliced. A model that ties it stores only the embeddings."""
    from safetensors import safe_open

    layers = {}
    for shard in sorted(folder.glob("*.safetensors")):
        file = safe_open(shard, framework="pt")
        for name in file.offset_keys():
            shape = file.get_slice(name).get_shape()
            if len(shape) == 2 and shape[0] == rows and "layer" not in name:
                layers[name] = file.get_slice(name)
    for name, layer in layers.items():
        if any(word in name for word in _OUTPUT_NAMES):
            return layer
    return next(iter(layers.values()), None)


def _twins(layer: _StoredMatrix, stops: Sequence[int]) -> dict[int, int]:
    """For each stop, how many tokens that are no stop have its row."""
    rows = {stop: layer[stop : stop + 1].float() for stop in stops}
    twins = dict.fromkeys(stops, 0)
    size = layer.get_shape()[0]
    for start in range(0, size, _ROWS_AT_ONCE):
        chunk = layer[start : min(start + _ROWS_AT_ONCE, size)].float()
        for stop, row in rows.items():
            is_near = (chunk - row).norm(dim=1) <= _SAME * row.norm()
            near = is_near.nonzero()[:, 0] + start
            twins[stop] += len(set(near.tolist()) - set(stops))
    return twins
