"""The other ranks' copies of a script that starts our processes, under one launcher."""

import itertools
import os
import socket
from datetime import timedelta

_calls = itertools.count()


class Peers:
    """The other ranks' calls, where a launcher runs the user's script."""

    def __init__(self) -> None:
        self.store = None
        self.key = f"motab_train/{next(_calls)}"
        if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
            from torch.distributed import TCPStore

            address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
            self.store = TCPStore(*address, timeout=timedelta(days=20))

    def environment(self) -> dict[str, str]:
        """The launcher's store still holds the last call's addresses, so each gets its own."""
        if self.store is None:
            return {}
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = str(free.getsockname()[1])
        return {"MASTER_PORT": self.share("port", port), "TORCHELASTIC_USE_AGENT_STORE": "False"}

    def wait_for_rank_0(self) -> None:
        """A rank that was launched on a teacher's GPU leaves the run at once."""
        if self.store is not None:
            self.share("done", "yes")

    def share(self, name: str, value: str) -> str:
        """Rank 0's value, once it has given one."""
        assert self.store is not None
        if os.environ["RANK"] == "0":
            self.store.set(f"{self.key}/{name}", value)
        return self.store.get(f"{self.key}/{name}").decode()
