"""The report in a real Chromium, driven through its DevTools pipe so that no socket is needed."""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess

import pytest
from virtual import link

from p2pfountain.sim.report import render, render_storage
from p2pfountain.sim.storage.scenario import Level, StorageScenario
from p2pfountain.sim.storage.simulate import simulate_storage
from p2pfountain.sim.swarm.scenario import Group, Partition, Role, Scenario, Trace
from p2pfountain.sim.swarm.simulate import simulate

PATIENCE = 60  # only a hung browser waits this long
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
]
SCRIPT = "</title><script>ran=1</script>"
IMAGE = "\"'><img src=x.png onerror=ran=1>"


class Browser:
    def __init__(self, program, profile):
        flags = [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        # Chromium reads commands from descriptor 3 and answers on 4.
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", program, *flags, "about:blank"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self._unread, self._session, self.events = b"", {}, []

    def attach(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Page.enable")
        self.call("Network.enable")

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "Chromium hangs"
            data = self._process.stdout.read(1 << 20)
            assert data, "Chromium ended"
            self._unread += data
        message, self._unread = self._unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while "id" not in (answer := self._read()):
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path, *, width=1200, scheme="light", policy=True):
        self.call(
            "Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False
        )
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        self.call("Page.setBypassCSP", enabled=not policy)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self._read()

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, expression):
        return self.value(f"[...document.querySelectorAll({selector!r})].map(it => {expression})")

    def close(self):
        with self._process, contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("P2PFOUNTAIN_CI") == "1" else pytest.skip)("chromium is not on PATH")
    with contextlib.closing(Browser(program, tmp_path_factory.mktemp("profile"))) as browser:
        browser.attach()
        yield browser


@pytest.fixture(scope="module")
def outcome():
    groups = (
        Group(IMAGE, Role.SEEDER, link=link(20)),
        Group("<b>&amp;", Role.SEEDER, 2, link(20), lifetime=Trace((0.25,)), downtime=Trace((0.1,))),
        Group("a\u202eb\0", Role.FETCHER, link=link(20)),
        Group("W" * 5000, Role.FETCHER, link=link(20)),
    )
    return simulate(Scenario(SCRIPT, 800_000, groups, partitions=(Partition(frozenset({IMAGE}), 90),)))


@pytest.fixture
def report(outcome, tmp_path):
    path = tmp_path / "report.html"
    path.write_text(render(outcome), encoding="utf-8")
    return path


def test_every_peer_and_chart_is_drawn(browser, report, outcome):
    browser.open(report)
    assert browser.each("h1", "it.innerText")[0].startswith("2 fetchers finished in")
    assert browser.each(".lane", "it.querySelector('.held').getBoundingClientRect().width > 50") == [True] * 5
    assert (
        browser.each("figure", "it.querySelector('path').getBoundingClientRect().height > 20") == [True] * 3
    )
    assert (
        sum(browser.each(".lane .left", "it.getAttribute('d').split('M').length - 1"))
        == outcome.departures
        > 0
    )


def test_hostile_names_stay_text_even_without_the_policy(browser, report):
    browser.open(report, policy=False)
    assert browser.value("typeof ran") == "undefined"
    assert browser.each("script, img, bdi *", "it.tagName") == []
    assert browser.value("document.title") == f"p2pfountain: {SCRIPT}"
    assert {SCRIPT, IMAGE, "<b>&amp; 2", r"a\u202eb\x00"} <= set(browser.each("bdi", "it.innerText"))
    assert [sent["request"]["url"] for sent in browser.seen("Network.requestWillBeSent")] == [report.as_uri()]


@pytest.mark.parametrize("policy", [True, False])
def test_the_policy_stops_what_escaping_might_miss(browser, report, policy):
    report.with_name("own.js").write_text("loaded = 1")
    with report.open("a") as file:
        file.write("<script>ran = 1</script><script src=own.js></script>")
    browser.open(report, policy=policy)
    assert browser.value("[typeof ran, typeof loaded]") == ["undefined" if policy else "number"] * 2


def test_a_narrow_dark_window(browser, report):
    browser.open(report, width=360, scheme="dark")
    assert browser.value("document.documentElement.scrollWidth") <= 360
    assert min(browser.each("svg text", "it.getBoundingClientRect().height")) >= 11
    red = browser.value(
        "['backgroundColor', 'color'].map(key => parseInt(getComputedStyle(document.body)[key].slice(4)))"
    )
    assert red[0] < 64 and red[1] > 192


def test_a_storage_report_plots_both_sides_and_keeps_names_as_text(browser, tmp_path):
    levels = (Level(IMAGE, 5000), Level("W" * 80, 45_000))
    outcome = simulate_storage(StorageScenario(SCRIPT, levels, 5, "plc", trials=1, rounds=1))
    (report := tmp_path / "report.html").write_text(render_storage(outcome), encoding="utf-8")
    browser.open(report, width=360, policy=False)
    assert browser.each("h1", "it.innerText") == [
        "The top level outlived 1 round of churn, then the loss of 4 of 5 nodes"
    ]
    assert browser.each("figure > svg", "it.ariaLabel") == [
        "levels recovered against rounds",
        "levels recovered against nodes lost",
    ]
    coded, copied = browser.each("figure path", "it.getAttribute('d')")[2:]
    assert coded == "M0 0 200 0 400 500 600 500 800 500 1000 1000" and copied.endswith(" 1000 1000")
    assert min(browser.each("figure path", "it.getBoundingClientRect().width")) > 200
    assert "computed, not run" in browser.each(".legend", "it.innerText")[1]
    assert browser.value("typeof ran") == "undefined" and browser.each("script, img, bdi *", "1") == []
    assert {SCRIPT, IMAGE} <= set(browser.each("bdi", "it.innerText"))
    assert [sent["request"]["url"] for sent in browser.seen("Network.requestWillBeSent")] == [report.as_uri()]
    assert browser.value("document.documentElement.scrollWidth") <= 360
