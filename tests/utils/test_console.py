"""What reaches a batch job's log, where standard output and standard error share one file."""

import subprocess
import sys

from motab_train.utils import console

PROGRAM = """
import sys
from pathlib import Path
from motab_train.utils import console

console.set_up_logging(notes_to_stdout=True)
with console.chatter_to(Path(sys.argv[1])):
    print("chatter")
    with console.progress("Training", 1) as bar:
        bar.delay = 0  # as if it had run long enough to be shown
        bar.update()
    console.log.info("The summary.")
"""


def test_a_summary_has_a_line_of_its_own_after_a_bar(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "log"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=True)
    bar, summary = done.stdout.decode().removesuffix("\n").split("\n")
    assert "Training: 100%" in bar and summary == "The summary."
    assert "chatter" in (tmp_path / "log").read_text()


def test_control_characters_do_not_reach_the_terminal(capsys):
    console.set_up_logging(notes_to_stdout=True)
    console.log.info("on %s:\n\t50%%", "a\x1b]0;b\x07\r\x9b")
    assert capsys.readouterr().out == "on a\\x1b]0;b\\x07\\r\\x9b:\n\t50%\n"
    with console.progress("a\x1b[2J", 1) as bar:
        assert "\x1b" not in str(bar)
