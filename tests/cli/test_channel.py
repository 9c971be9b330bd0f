"""`seed --publish` and `fetch --follow`, as they are typed."""

import signal

from disks import files_in, make


def test_a_publisher_that_is_run_again_keeps_its_link_and_its_followers(command, tmp_path):
    make(tmp_path / "first", {"a": b"1", "b": b"b"})
    make(tmp_path / "second", {"a": b"2"})
    publisher = command.start("seed", "first", "--publish", "key", "--json")
    ready = publisher.wait_for("ready")
    follower = command.start("fetch", ready["channel"], "--follow", "-d", "copies", "--json")
    assert follower.wait_for("complete")["version"] == ready["version"] == 1
    assert publisher.stop(signal.SIGTERM).code == 0

    publisher = command.start("seed", "second", "--publish", "key")
    assert publisher.next_line() == f"p2pfountain fetch {ready['channel']} --follow"
    assert follower.wait_for("version")["version"] == 2
    complete = follower.wait_for("complete")
    assert (complete["version"], complete["kept"]) == (2, []) and complete["age"] >= 0
    assert files_in(tmp_path / "copies/first") == {"a": b"2"}
    assert follower.stop(signal.SIGTERM).code == 0 and follower.messages == []
    assert "as version 2" in publisher.stderr
