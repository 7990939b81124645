import json
import logging
import os
import select
import shlex
import signal
import socket
import struct
import subprocess
import sys
import threading
import tracemalloc
from unittest.mock import MagicMock

import msgspec
import numpy as np
import psutil
import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record
from wandb_server import Server

from motab_train.config.settings import Recipe
from motab_train.reporting import tracking
from motab_train.reporting.histograms import COLUMNS, EXAMPLES_PER_OUTCOME, WANDB_BINS, digest_round
from motab_train.reporting.tracking import Tracker
from motab_train.store.trajectory import StepRecord, Trajectory
from report_support import SECRETS

KEY = "0123456789abcdef" * 2 + "01234567"
OFFLINE = Recipe(wandb={"mode": "offline"})


def trajectory(values, breach=None, backtrack=None, text="text"):
    """Steps of seven characters, and after a breach a correction of 79."""
    steps = [
        StepRecord(start=5 + n, end=6 + n, text="A step.", value=v, boundary=v and 0.3)
        for n, v in enumerate(values)
    ]
    return Trajectory(
        id="0-0",
        question_id="0",
        round=1,
        method="motab",
        question="Why?",
        token_ids=[0] * 105,
        prompt_length=5,
        loss_spans=[(5, 105)],
        text=text,
        teacher_prompt=None,
        steps=steps,
        breach=breach,
        backtrack=backtrack,
        correction="c" * 79 if breach else None,
        finished=True,
    )


def write_round(folder, trajectories):
    path = folder / "trajectories.jsonl"
    path.write_bytes(msgspec.json.Encoder().encode_lines(trajectories))
    return path


def records(path, kind):
    """A .wandb file is a LevelDB log: blocks of 32 KiB, holding pieces of records."""
    data, at, whole, found = path.read_bytes(), 7, b"", []
    while at + 7 <= len(data):
        left = -at % 32768
        if left < 7:
            at += left
        _, length, piece = struct.unpack_from("<IHB", data, at)
        whole += data[at + 7 : at + 7 + length]
        at += 7 + length
        if piece in (1, 4):
            record, whole = Record.FromString(whole), b""
            if record.WhichOneof("record_type") == kind:
                found.append(getattr(record, kind))
    return found


def values(items):
    return {".".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


def history(path):
    return [values(row.item) for row in records(path, "history")]


def attempts(folder):
    return sorted(folder.glob("wandb/offline-run-*/*.wandb"), key=lambda p: p.stat().st_mtime_ns)


def warnings(caplog):
    ours = [record for record in caplog.records if record.name == tracking.__name__]
    return [record.getMessage() for record in ours if record.levelno >= logging.WARNING]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch, caplog):
    """No login, and a local socket as both server and proxy, which nothing may connect to."""
    for name in list(os.environ):
        if name.upper().startswith(("WANDB_", "XDG_", "NETRC", "NO_PROXY")):
            monkeypatch.delenv(name)
    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(home)
    monkeypatch.setattr(logging.getLogger("motab_train"), "propagate", True)
    caplog.set_level(logging.INFO, "motab_train")
    with socket.create_server(("127.0.0.1", 0)) as server:
        for name in ("WANDB_BASE_URL", "HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{server.getsockname()[1]}")
        wandb.teardown()
        yield home
        assert not select.select([server], [], [], 0)[0], "W&B used the network"


@pytest.fixture
def init(monkeypatch):
    """Stands in for `wandb.init`, where the real one would go online."""
    mock = MagicMock()
    monkeypatch.setattr(wandb, "init", mock)
    mock.return_value.url = "https://wandb.invalid/runs/abc"
    return mock


@pytest.fixture
def server(monkeypatch):
    """The real client, logged in to a stand-in. Any other address would reach `home`'s proxy."""
    real_init = wandb.init

    def init(*, settings, **arguments):
        # The system monitor would look for a cloud's metadata server.
        settings.x_disable_stats = True
        settings.x_stats_coreweave_metadata_base_url = server.url
        return real_init(settings=settings, **arguments)

    with Server() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(wandb, "init", init)
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield server
        server.shutdown()


def track(folder, recipe=None, id="abc", **closing):
    tracker = Tracker(recipe or Recipe(), folder, id)
    tracker.log({"round": 1, "sync/gap": 0.5})
    tracker.close(**closing)


def test_an_offline_run_holds_everything_and_nothing_else(tmp_path, home, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    monkeypatch.setenv("WANDB_MODE", "offline")
    recipe, folder, before = (
        Recipe(rounds=3, wandb={"samples": True}),
        tmp_path / "run",
        dict(os.environ),
    )
    rows = [
        {"round": 0, "eval/math/pass@1": 0.25},
        {"round": 1, "synthesis/backtrack_rate": 0.5},
        {"round": 1, "train/step": 1, "train/loss": 2.0},
        {"round": 1, "sync/gap": 0.0},
    ]
    tracker = Tracker(recipe, folder, "abc")
    print("not for W&B")
    for row in rows:
        tracker.log(row)
    corrected = trajectory([0.91, 0.51, 0.11], 3, 2)
    tracker.log_round(1, write_round(tmp_path, [corrected, trajectory([0.71])]))
    tracker.log_round(2, write_round(tmp_path, [trajectory([None])]))
    tracker.close()

    assert not warnings(caplog)
    (path,) = attempts(folder)
    *logged, scored, unscored = history(path)
    assert [{k: v for k, v in row.items() if k[0] != "_"} for row in logged] == rows
    assert scored["round"] == 1
    assert scored["synthesis/breach_histogram.values"] == [0, 0, 0, 1]
    assert sum(key.endswith("_histogram.values") for key in scored) == 6
    table = json.loads((path.parent / "files" / scored["synthesis/samples.path"]).read_text())
    assert [row[table["columns"].index("breach")] for row in table["data"]] == [3, None]
    assert unscored["synthesis/samples.nrows"] == 1
    assert not any("histogram" in key for key in unscored)

    axes = {metric.name: metric.step_metric for metric in records(path, "metric")}
    assert axes["train/loss"] == "train/step"
    by_round = ["eval/math/pass@1", "sync/gap", "synthesis/backtrack_rate", "synthesis/samples"]
    assert {axes[name] for name in [*by_round, "synthesis/value_histogram"]} == {"round"}
    run = records(path, "run")[0]
    assert (run.run_id, run.project, run.display_name) == ("abc", "motab-train", "run")
    assert values(run.config.update).items() >= recipe.model_dump(mode="json").items()
    assert not records(path, "output_raw") and not records(path, "output")
    assert not [f for f in tmp_path.rglob("*") if f.is_file() and KEY.encode() in f.read_bytes()]
    assert not [f for f in home.rglob("*") if f.is_file()]
    assert dict(os.environ) == before


def test_a_resumed_run_keeps_its_id_and_its_repeated_steps(tmp_path):
    for steps, failed in [([1, 2, 3], True), ([2, 3, 4], False)]:
        tracker = Tracker(OFFLINE, tmp_path, "abc")
        for step in steps:
            tracker.log({"round": 1, "train/step": step, "train/loss": 1.0})
        tracker.close(failed)
    paths = attempts(tmp_path)
    runs = [records(path, "run")[0] for path in paths]
    assert [(run.run_id, run.resume) for run in runs] == [("abc", True)] * 2
    assert [row["train/step"] for path in paths for row in history(path)] == [1, 2, 3, 2, 3, 4]
    assert [records(path, "exit")[0].exit_code for path in paths] == [1, 0]


def test_without_a_login_the_run_is_offline_and_says_so(tmp_path, caplog, capfd):
    tracker = Tracker(Recipe(), tmp_path, "abc")
    tracker.log({"round": 1, "sync/gap": 0.5})
    tracker.close()
    (warning,) = warnings(caplog)
    assert "no login" in warning
    assert history(*attempts(tmp_path))[0]["sync/gap"] == 0.5
    assert "wandb:" not in "".join(capfd.readouterr())


@pytest.mark.parametrize("source", ["environment", "netrc"])
def test_with_a_login_the_run_is_online(source, init, home, tmp_path, monkeypatch, caplog):
    if source == "environment":
        monkeypatch.setenv("WANDB_API_KEY", KEY)
    else:
        host = os.environ["WANDB_BASE_URL"].removeprefix("http://")
        (home / ".netrc").write_text(f"machine {host} login user password {KEY}\n")
    tracker = Tracker(Recipe(), tmp_path, "abc")
    tracker.log({"round": 1, "train/step": 7})
    tracker.close()
    assert init.call_args.kwargs.items() >= dict(mode="online", id="abc", resume="allow").items()
    init.return_value.log.assert_called_once_with({"round": 1, "train/step": 7})
    assert init.return_value.url in caplog.text
    assert (home / ".netrc").exists() == (source == "netrc")


def test_each_of_a_studys_runs_gets_its_own_rows_group_and_ending(server, tmp_path, caplog):
    children, environment = psutil.Process().children(), dict(os.environ)
    endings = [({}, 0, False), ({"failed": True}, 1, False), ({"preempted": True}, 1, True)]
    for n, (closing, status, preempting) in enumerate(endings):
        server.runs.clear(), server.received.clear()
        track(tmp_path, Recipe(wandb={"group": f"arm{n}", "tags": ["a"]}), f"id{n}", **closing)
        run, streamed = server.runs[0], server.streamed()
        assert (run["name"], run["groupName"], run["tags"]) == (f"id{n}", f"arm{n}", ["a"])
        assert server.gaps() == [0.5]
        assert streamed[-1]["exitcode"] == status
        assert any(part.get("preempting") for part in streamed) == preempting
    assert not warnings(caplog)
    assert (psutil.Process().children(), dict(os.environ)) == (children, environment)


def test_the_callers_own_run_is_neither_written_to_nor_ended(server, tmp_path):
    own = wandb.init(id="own", dir=tmp_path, settings=wandb.Settings(console="off", silent=True))
    try:
        track(tmp_path)
        own.log({"sync/gap": 7})
        own.finish()
    finally:
        wandb.teardown()
    assert (server.gaps("abc"), server.gaps("own")) == ([0.5], [7])


@pytest.mark.parametrize("secret", ["s3cr3t", None])
def test_no_secret_is_sent_or_logged(secret, server, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["motab-train", f"teacher.url=http://host/{secret}/v1"])
    track(tmp_path, Recipe(**SECRETS) if secret else None)
    sent = b"".join(body for _, body in server.received)
    assert b"samples_per_question" in sent
    assert (b"teacher.url=" in sent) == (secret is None)
    written = (file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert not any(b"s3cr3t" in data for data in (sent, *written))


@pytest.mark.slow
def test_a_deleted_run_goes_on_as_one_new_run(server, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tracking, "_START_SECONDS", 3)
    server.deleted.add("abc")
    track(tmp_path)
    track(tmp_path)
    (id,) = {run["name"] for run in server.runs}
    (warning,) = warnings(caplog)
    assert "deleted" in warning
    assert server.gaps(id) == [0.5, 0.5]


def test_a_refused_key_means_offline_and_is_tried_again(server, tmp_path, caplog):
    server.refuses_key = True
    track(tmp_path)
    assert "not logged in" in warnings(caplog)[0]
    assert history(*attempts(tmp_path))[0]["sync/gap"] == 0.5
    server.refuses_key = False
    track(tmp_path)
    assert server.gaps() == [0.5]


def sync_as_told(caplog, server):
    command = [m for m in caplog.messages if "wandb sync " in m][-1].partition(": wandb ")[2]
    server.cut_off = False
    server.received.clear()
    quiet = os.environ | {"WANDB_ERROR_REPORTING": "false", "WANDB_X_DISABLE_STATS": "true"}
    subprocess.run([sys.executable, "-m", "wandb", *shlex.split(command)], env=quiet, check=True)


@pytest.mark.slow
def test_without_a_route_runs_are_offline_and_sync_later(server, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tracking, "_START_SECONDS", 1)
    server.cut_off = True
    track(tmp_path / "first", id="first")
    track(tmp_path / "a second", id="second")
    assert ["runs offline" in warning for warning in warnings(caplog)] == [True, True]
    assert not list(tmp_path.glob("a second/wandb/run-*")), "it waited for the server again"
    sync_as_told(caplog, server)
    assert server.gaps("second") == [0.5]


@pytest.mark.long
@pytest.mark.parametrize("preempted", [False, True])
def test_after_a_loss_of_network_the_rows_sync_later(
    preempted, server, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(tracking, "NETWORK_SECONDS", 8 if preempted else 1)
    tracker = Tracker(Recipe(), tmp_path, "abc")
    (service,) = psutil.Process().children()
    server.cut_off = True
    tracker.log({"round": 1, "sync/gap": 0.5})
    tracker.close(preempted=preempted)
    (warning,) = warnings(caplog)
    assert ("no answer in 5 seconds" if preempted else "Timed out") in warning
    service.wait(30)
    sync_as_told(caplog, server)
    assert server.gaps() == [0.5]


@pytest.mark.parametrize(("mode", "variable"), [("disabled", "online"), ("online", "disabled")])
def test_disabled_imports_and_writes_nothing(mode, variable, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_MODE", variable)
    monkeypatch.setitem(sys.modules, "wandb", None)  # importing it would fail, and be reported
    tracker = Tracker(Recipe(wandb={"mode": mode}), tmp_path / "run", "abc")
    tracker.log({"round": 1})
    tracker.log_round(1, tmp_path / "never read")
    tracker.close()
    assert not caplog.records
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("hangs", [False, True])
@pytest.mark.parametrize("where", ["init", "log", "finish"])
def test_a_failure_is_reported_once(where, hangs, init, tmp_path, monkeypatch, caplog):
    released = threading.Event()

    class NeverEnds(threading.Thread):
        def join(self, timeout=None):
            """Runs out of patience as soon as the call is known to hang."""
            while self.is_alive() and not broken.called:
                super().join(0.01)

    broken = init if where == "init" else getattr(init.return_value, where)
    broken.side_effect = (lambda *_, **__: released.wait()) if hangs else SystemExit("broken")
    if hangs:
        monkeypatch.setattr(tracking, "threading", MagicMock(Thread=NeverEnds))
    tracker = Tracker(OFFLINE, tmp_path, "abc")
    tracker.log({"round": 1})
    tracker.log({"round": 2})
    tracker.log_round(2, write_round(tmp_path, [trajectory([0.5])]))
    tracker.close()
    released.set()
    (warning,) = warnings(caplog)
    assert ("no answer" if hangs else "broken") in warning
    assert broken.call_count == 1


SERVICE_FAILS = """
import os, pathlib, sys
import psutil
from motab_train.reporting import tracking
from motab_train.config.settings import Recipe

tracker = tracking.Tracker(Recipe(wandb={"mode": "offline"}), pathlib.Path("run"), "abc")
(service,) = psutil.Process().children()
pathlib.Path("pid").write_text(str(service.pid))
os.kill(service.pid, int(sys.argv[1]))
tracking.PATIENCE_SECONDS = 1
for step in range(50):
    tracker.log({"round": 1, "train/step": step})
tracker.close()
"""


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "freezes"])
def test_the_program_ends_well_when_the_real_service_does_not(blow, home):
    try:
        with (home / "stderr").open("w") as stderr:
            command = [sys.executable, "-c", SERVICE_FAILS, str(int(blow))]
            subprocess.run(command, stderr=stderr, check=True, timeout=120)
    finally:
        if blow == signal.SIGSTOP:
            os.kill(int((home / "pid").read_text()), signal.SIGKILL)
    assert (home / "stderr").read_text().count("W&B failed") == 1


def test_histograms_count_the_right_things():
    trajectories = [trajectory([0.91, 0.51, 0.11], 3, 2), trajectory([0.71, 1.0])]
    expected = {
        "breach": [3],
        "backtrack_depth": [1],
        "relative_breach": [0.21],
        "value": [0.91, 0.51, 0.11, 0.71, 1.0],
        "margin_corrected": [0.61, 0.21, -0.19],
        "margin_uncorrected": [0.41, 0.7],
    }
    histograms = digest_round(trajectories).histograms
    assert histograms.keys() == expected.keys()
    for name, (counts, edges) in histograms.items():
        assert sum(counts) == len(expected[name])
        assert counts == np.histogram(expected[name], edges)[0].tolist(), name


def test_a_late_breach_fits_in_few_bins():
    counts, edges = digest_round([trajectory([0.5] * 2000, 2000, 1)]).histograms["breach"]
    assert len(counts) <= WANDB_BINS
    assert counts[-1] == 1 and edges[-2] <= 2000 < edges[-1]


def test_a_large_round_takes_little_memory_and_shows_its_rare_outcome():
    def many():
        yield from (trajectory([0.5] * 20, text=str(n) * 5000) for n in range(1000))
        yield trajectory([0.1], 1, 1)

    tracemalloc.start()
    examples = digest_round(many()).examples
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in examples]
    assert [row["breach"] for row in rows] == [1] + [None] * EXAMPLES_PER_OUTCOME
    assert all("characters left out" in row["text"] for row in rows[1:])
