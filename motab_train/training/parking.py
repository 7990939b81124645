"""Taking tensors off their device and back, under everything that refers to them."""

from collections.abc import Sequence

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


def _checksum(tensor: torch.Tensor) -> int:
    """The sum of its bits, wrapping round: exact in any order of addition."""
    return int(tensor.detach().view(torch.int32).sum(dtype=torch.int32))
