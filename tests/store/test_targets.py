from types import SimpleNamespace

import numpy as np
import pytest
from safetensors.numpy import save_file

from motab_train.errors import UserError
from motab_train.store.targets import StoredTargets, Targets, write_targets


def sample(id, *ids):
    return SimpleNamespace(id=id, token_ids=list(ids))


def targets(value):
    return Targets(
        np.array([False, True]), np.full((1, 3), value, np.int32), np.zeros((1, 3), "f4")
    )


def test_a_kill_at_any_byte_loses_only_the_last_record(tmp_path):
    path, file = tmp_path / "trajectories.jsonl", tmp_path / "targets/first.targets"
    write_targets(path, "first", sample("0-0", 1, 2), targets(7))
    kept = file.stat().st_size
    write_targets(path, "first", sample("1-0", 1, 2), targets(8))
    whole = file.read_bytes()
    for size in range(kept, len(whole)):
        file.write_bytes(whole[:size])
        assert StoredTargets(path).read(sample("0-0", 1, 2)).ids[0, 0] == 7
        with pytest.raises(UserError, match="they are missing"):
            StoredTargets(path).read(sample("1-0", 1, 2))

    file.write_bytes(whole)  # its trajectory was lost, and comes out otherwise the next time
    write_targets(path, "again", sample("1-0", 1, 3), targets(9))
    assert StoredTargets(path).read(sample("1-0", 1, 3)).ids[0, 0] == 9


def test_a_file_for_each_sample_is_still_read(tmp_path):
    (tmp_path / "targets").mkdir()
    save_file(vars(targets(5)), tmp_path / "targets/0-0.safetensors")
    assert StoredTargets(tmp_path / "trajectories.jsonl").read(sample("0-0", 1, 2)).ids[0, 0] == 5
