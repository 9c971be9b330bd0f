import json
import os
import time

from p2pfountain.cli.commands import seed


def test_spoiled_files_are_named_and_never_served(command, tmp_path):
    spoilers = {
        "it has changed": lambda path: path.write_bytes(b"b" * 5000),
        "it was cut short": lambda path: os.truncate(path, 10),
        "it is gone": os.unlink,
    }
    paths = [tmp_path / f"share{n}" / "bad\x1b[2J" for n in range(len(spoilers))]
    for n, path in enumerate(paths):
        path.parent.mkdir()
        path.write_bytes(bytes([n]) * 5000)
    seeder = command.seed(*(path.parent for path in paths))
    links = [seeder.link, *(seeder.wait_for("ready")["link"] for _ in paths[1:])]
    for path, spoil in zip(paths, spoilers.values(), strict=True):
        spoil(path)
    fetches = [command.start("fetch", link, "-d", "out", "--timeout", "1") for link in links]
    for n, (cause, fetch) in enumerate(zip(spoilers, fetches, strict=True)):
        seeder.wait_for_message(rf"share{n}/bad\x1b[2J: {cause}")
        assert fetch.finish().code == 3
        assert not (tmp_path / "out" / f"share{n}").exists()
    assert "\x1b" not in seeder.stderr


def test_seeders_share_the_default_state_folder(command, tmp_path):
    (tmp_path / "source").write_bytes(b"data")
    time.sleep(0.06)
    first, second = (command.seed("source", env={"XDG_STATE_HOME": str(tmp_path)}) for _ in range(2))
    assert first.id == second.id and first.messages == second.messages == []
    assert len(os.listdir(tmp_path / "p2pfountain" / "hashes")) == 1


def test_an_unusable_state_folder_is_an_error_only_if_it_was_named(command, tmp_path):
    (tmp_path / "source").write_bytes(b"data")
    (warning,) = command.seed("source", env={"XDG_STATE_HOME": str(tmp_path / "source")}).messages
    assert warning.startswith("warning: cannot use the state folder")
    run = command.run("seed", "source", "--state", "source")
    assert run.code == 4 and "it is not a folder" in run.stderr


def test_hashing_events_start_after_a_second(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", iter([0, 0.9, 1.1, 1.2, 1.4]).__next__)
        report = seed._hashing_events("big")
        for done in range(4):
            report(done, 9)
    events = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert events == [{"event": "hashing", "path": "big", "bytes": done, "total": 9} for done in (1, 3)]
