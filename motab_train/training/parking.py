"""Taking tensors off their device and back, under everything that refers to them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from motab_train.errors import RunError


class Parked:
    """Frees the tensors' storage. They, and every view of them, are unusable until `bring_back`.

    Only the content of `kept` is saved, in host memory; `scratch` comes back as zeros.
    """

    def __init__(self, kept: Sequence[torch.Tensor], scratch: Sequence[torch.Tensor]) -> None:
        self._kept = [(t.detach(), t.detach().to("cpu", copy=True), _checksum(t)) for t in kept]
        self._scratch = list(scratch)
        self._sizes = [(s := t.untyped_storage(), s.nbytes()) for t in (*kept, *scratch)]
        device = self._sizes[0][0].device
        before = torch.cuda.memory_allocated(device) if device.type == "cuda" else None
        for storage, _ in self._sizes:
            storage.resize_(0)
        if before is not None:
            freed, size = before - torch.cuda.memory_allocated(device), self.nbytes
            if freed < 0.99 * size:
                raise RunError(
                    f"Parking freed {freed:,} of the optimiser's {size:,} bytes. "
                    "Set train.offload=optimizer."
                )

    @property
    def nbytes(self) -> int:
        return sum(size for _, size in self._sizes)

    def bring_back(self) -> None:
        for storage, size in self._sizes:
            storage.resize_(size)
        for tensor in self._scratch:
            tensor.zero_()
        for tensor, saved, checksum in self._kept:
            tensor.copy_(saved)
            if _checksum(tensor) != checksum:
                raise RunError("The optimiser's state changed while it was in host memory.")


class _Frozen:
    """Tensors that never change, so that one copy in host memory serves every parking."""

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        self._tensors = {id(tensor): tensor for tensor in tensors}
        self._copies: dict[int, torch.Tensor] = {}
        self._away: set[int] = set()

    def park(self) -> None:
        for key in self._tensors:
            self._free(key)

    def bring_back(self) -> None:
        for key in list(self._away):
            self._fill(key)

    @contextmanager
    def present(self, tensor: torch.Tensor | None = None) -> Iterator[bool]:
        """Brings back one tensor, or all, during the block. Yields whether any was away."""
        lent = self._away & (self._tensors.keys() if tensor is None else {id(tensor)})
        for key in lent:
            self._fill(key)
        try:
            yield bool(lent)
        finally:
            for key in lent:
                self._free(key)

    def _free(self, key: int) -> None:
        tensor = self._tensors[key]
        if key not in self._copies:
            if tensor.untyped_storage().nbytes() != tensor.nbytes:
                raise RunError("A frozen weight shares its memory. Set train.offload=none.")
            self._copies[key] = tensor.detach().to("cpu", copy=True)
        tensor.untyped_storage().resize_(0)
        self._away.add(key)

    def _fill(self, key: int) -> None:
        tensor = self._tensors[key]
        tensor.untyped_storage().resize_(tensor.nbytes)
        tensor.detach().copy_(self._copies[key])
        self._away.remove(key)


def _checksum(tensor: torch.Tensor) -> int:
    """The sum of its bits, wrapping round: exact in any order of addition."""
    return int(tensor.detach().view(torch.int32).sum(dtype=torch.int32))
