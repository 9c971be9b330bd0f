"""The meter, on a clock that the test moves."""

from p2pfountain.cli import progress

MIB = 1 << 20


def play(updates):
    now = 0.0
    with progress.Meter("fetching", clock=lambda: now) as meter:
        for moment, *update in updates:
            now = moment
            meter.update(*update)


def test_quick_work_shows_nothing(capsys):
    play([(0.1, 0, 0, 0), (0.2, 5, 10, 1)])
    assert capsys.readouterr() == ("", "")


def test_plain_lines_thin_out(capsys):
    play((tick / 10, tick * MIB, 6000 * MIB, 3) for tick in range(3000))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "fetching: 0% of 5.9 GiB, 10.0 MiB/s, 9 min 59 s left, 3 sources"
    assert len(lines) == 14


def test_a_stall_shows_no_rate_and_no_time_left(capsys):
    play([(1, 0, 0, 0), (1.1, 0, MIB, 1), (1.5, MIB // 2, MIB, 1), (9, MIB // 2, MIB, 0)])
    assert capsys.readouterr().err.splitlines() == [
        "fetching: waiting for a source",
        "fetching: 50% of 1.0 MiB, 0 B/s, 0 sources",
    ]


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(progress, "on_terminal", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    play([(0, 0, 4 * MIB, 2), (1, MIB, 4 * MIB, 2)])
    shown = capsys.readouterr().err
    assert "━" in shown
    assert "25% of 4.0 MiB, 1.0 MiB/s, 3.0 s left, 2 sources" in shown


def test_a_source_with_no_total_yet_is_sending_the_manifest(capsys):
    play([(1, 0, 0, 1)])
    assert capsys.readouterr().err == "fetching: loading the manifest\n"
