"""Tab completion, through the scripts that click writes for the shells."""

import os
import select
import subprocess
import sys
from pathlib import Path

import pytest

pty = pytest.importorskip("pty")
VARIABLE = "_P2PFOUNTAIN_COMPLETE"


def test_tab_in_bash(tool, tmp_path):
    (tmp_path / "holiday photos").mkdir()
    (tmp_path / "link.txt").touch()
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "TERM": "dumb"}
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    words = [tool("bash"), "--norc", "-i", "+o", "history"]
    with subprocess.Popen(words, cwd=tmp_path, env=environment, start_new_session=True, **streams) as bash:
        try:
            os.write(ours, f'eval "$({VARIABLE}=bash_source p2pfountain)"\n'.encode())
            for line in ("fet\tli\t--overw\t-d hol\t", "simulate flash\t"):
                # Ctrl-A goes to the start, so the completed line is printed and not run.
                os.write(ours, f"p2pfountain {line}\x01printf '<%s>' \n".encode())
            shown = b""
            while b"<simulate>" not in shown and select.select([ours], [], [], 60)[0]:
                shown += os.read(ours, 4096)
        finally:
            bash.kill()
            os.close(ours)
            os.close(theirs)
    assert b"<fetch><link.txt><--overwrite><-d><holiday photos/>" in shown
    assert b"<simulate><flash-crowd>" in shown


@pytest.mark.parametrize(
    ("shell", "line", "position", "offered"),
    [("zsh", "seed a", "2", "file"), ("fish", "simulate ./", "./", "file"), ("bash", "", "1", "plain,seed")],
)
def test_completing_loads_nothing_heavy(command, shell, line, position, offered):
    request = {VARIABLE: f"{shell}_complete", "COMP_WORDS": f"p2pfountain {line}", "COMP_CWORD": position}
    run = command.run(env=request | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert run.lines[0].startswith(offered)
    modules = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "click" in modules
    assert not modules & {"trio", "numpy", "rich"}
