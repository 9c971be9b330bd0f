"""Folders and failing disks, through the real command."""

import os
import random
import shutil
import signal
import subprocess
import sys

import pytest
import trio

from p2pfountain import Node, NoProgressError
from p2pfountain.files.source.source import Source
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.head import Head
from p2pfountain.formats.link import format_id
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest
from p2pfountain.kernels.sizes import BLOCK_SIZE

LARGE = SEGMENT_SIZE + 1000
NAMES = [
    "A",
    "a",
    "\xe9",
    "e\u0301",
    "日本",
    os.fsdecode(b"\xff\n\x1b[2J"),
    "docs/one.txt",
    "docs/two.md",
    "run",
]


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "tree"
    (root / "docs" / "empty").mkdir(parents=True)
    for name in NAMES:
        (root / name).write_bytes(os.fsencode(name) * 300)
    (root / "run").chmod(0o755)
    (root / "nothing").touch()
    (root / "large").write_bytes(random.Random(1).randbytes(LARGE))
    (root / "up").symlink_to("..")
    (root / "dangling").symlink_to("/no/where")
    return root


def listing(root):
    def value(path):
        if path.is_symlink():
            return os.readlink(path)
        return path.is_file() and (path.read_bytes(), path.stat().st_mode & 0o100)

    return {str(path.relative_to(root)): value(path) for path in root.rglob("*")}


def fetched(command, *words, **options):
    run = command.run("fetch", *words, "--json", **options)
    assert run.code == 0, run.stderr
    return run.events[-1]


def refused(command, code, mention, *words, **options):
    run = command.run("fetch", *words, "--json", **options)
    (message,) = run.messages
    assert run.code == code and mention in message and message.isprintable(), run.stderr


def test_a_tree_arrives_as_it_was_and_is_not_fetched_twice(command, tree, tmp_path):
    expected = listing(tree)
    os.mkfifo(tree / "pipe")
    seeder = command.seed(tree)
    fetched(command, seeder.link, "-o", "copy")
    assert listing(tmp_path / "copy") == expected == {k: v for k, v in listing(tree).items() if k != "pipe"}
    again = command.start("fetch", seeder.link, "-o", "copy", "--seed", "--json")
    assert again.wait_for("complete")["blocks_received"] == 0
    shutil.copytree(tmp_path / "copy", tmp_path / "old", symlinks=True)
    (tmp_path / "old" / NAMES[5]).write_text("older")
    refused(command, 4, r"differs from the share at \xff\n\x1b[2J", seeder.link, "-o", "old")
    assert fetched(command, seeder.link, "-o", "old", "--overwrite")["blocks_received"] < 100
    assert listing(tmp_path / "old") == expected
    seeder.stop(signal.SIGINT)
    refused(command, 4, "already exists", seeder.link, "-o", "old", "--timeout", "0.2")


def test_only_takes_what_matches_and_more_can_follow(command, tree, tmp_path):
    link, everything = command.seed(tree).link, listing(tree)
    refused(command, 2, "matches '*.jpg'", link, "-o", "part", "--only", "docs", "--only", "*.jpg")
    assert os.listdir(tmp_path) == ["tree"]
    done = fetched(command, link, "-o", "part", "--only", "*.txt", "--only", "up")
    assert listing(tmp_path / "part") == {name: everything[name] for name in ("docs", "docs/one.txt", "up")}
    assert done["bytes"] == 3600 and done["blocks_needed"] <= done["blocks_received"] < 100
    fetched(command, link, "-o", "part", "--only", "docs", "--only", "large", "--overwrite")
    wanted = {name: value for name, value in everything.items() if name.startswith(("docs", "large", "up"))}
    assert listing(tmp_path / "part") == wanted


async def test_a_copy_serves_the_segments_that_it_has_whole(tree, tmp_path, caplog):
    async with Node("127.0.0.1:0") as part, Node("127.0.0.1:0") as twin, Node("127.0.0.1:0") as late:
        async with Node("127.0.0.1:0") as seeder:
            share = await seeder.seed(tree)
            await part.fetch(share.link, tmp_path / "part", only=["large", "*.txt"], seed=True)
            assert (await twin.fetch(share.link, tree, seed=True)).blocks_received == 0
        await late.fetch(share.id, tmp_path / "whole", peers=twin.addresses)
    assert listing(tmp_path / "whole") == listing(tree)
    async with Node("127.0.0.1:0") as part, Node("127.0.0.1:0") as late:
        async with Node("127.0.0.1:0") as seeder:
            link = (await seeder.seed(tree)).link
            await part.fetch(link, tmp_path / "part", only=["large", "*.txt"], seed=True)
        result = await late.fetch(share.id, tmp_path / "large", peers=part.addresses, only="large")
        assert (result.bytes, result.blocks_needed) == (LARGE, -(-LARGE // BLOCK_SIZE))
        with pytest.raises(NoProgressError, match="no peer has the rest"):
            await late.fetch(share.id, tmp_path / "text", peers=part.addresses, only="*.txt", timeout=0.5)
    assert not caplog.records


async def test_several_fetchers_of_different_parts_all_finish(tree, tmp_path):
    async def take(link, name):
        async with Node("127.0.0.1:0") as node:
            await node.fetch(link, tmp_path / name, only=name)

    async with Node("127.0.0.1:0") as seeder, trio.open_nursery() as nursery:
        link = (await seeder.seed(tree)).link
        for name in ("large", "run", "A"):
            nursery.start_soon(take, link, name)
    for name in ("large", "run", "A"):
        assert listing(tmp_path / name) == {name: listing(tree)[name]}


@pytest.mark.parametrize(
    ("entries", "code", "mention"),
    [
        ([Entry(b"..", Kind.FOLDER), Entry(b"../out", Kind.FILE)], 2, "not a plain name"),
        ([Entry(b"a", Kind.SYMLINK, 0, b".."), Entry(b"a/out", Kind.FILE)], 2, "not directly inside"),
        ([Entry(b"a", Kind.SYMLINK, 0, b".."), Entry(b"a", Kind.FOLDER)], 2, "repeated"),
        ([Entry(b"\x1b" + b"n" * 300, Kind.FILE)], 4, "too long"),
    ],
)
async def test_a_manifest_that_cannot_be_held_writes_nothing(command, tmp_path, entries, code, mention):
    manifest = Manifest(entries, [], True)
    head = Head.of(manifest.encode())
    async with Node("127.0.0.1:0") as seeder:
        seeder._driver.host.seed(head, manifest.encode(), manifest, None)
        words = format_id(head.id), "--peer", seeder.addresses[0]
        await trio.to_thread.run_sync(refused, command, code, mention, *words)
    assert os.listdir(tmp_path) == []


def test_a_name_hint_stays_in_the_folder(command, tree, tmp_path):
    link = command.seed(tree / "run").link.replace(":run/", ":..%2F..%2Fx%1B/")
    fetched(command, link, "-d", "in/here")
    assert set(listing(tmp_path / "in")) == {"here", "here/.._.._x_"}


def test_a_second_fetch_to_one_target_is_refused(command, tree):
    link = command.seed(tree, "--upload-limit", "100K").link
    first = command.start("fetch", link, "-o", "copy", "--json")
    first.wait_for("progress", lambda event: event["bytes"])
    refused(command, 4, "another fetch", link, "-o", "copy")
    assert first.process.poll() is None


def test_a_file_size_limit_ends_with_its_cause_and_the_fetch_resumes(command, tree, tmp_path):
    link = command.seed(tree).link
    limit = "import os, resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, (9999, 9999)); a = sys.argv[1:]; "
    limit += "import signal as s; s.signal(s.SIGXFSZ, s.SIG_DFL); os.execv(a[0], a)"
    refused(command, 4, "large: file too large", link, "-o", "copy", under=[sys.executable, "-c", limit])
    assert not (tmp_path / "copy").exists()
    fetched(command, link, "-o", "copy")
    assert listing(tmp_path / "copy") == listing(tree)


def test_a_missing_permission_is_found_before_the_download(command, tree, tmp_path):
    # Without these capabilities, root is held to permissions as anyone is.
    under = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    if under and (not shutil.which("setpriv") or subprocess.run([*under, "true"]).returncode):
        pytest.skip("root cannot give up its privileges here (needs setpriv)")
    link = command.seed(tree).link
    (tmp_path / "copy/docs").mkdir(0o555, parents=True)
    refused(command, 4, "is not permitted", link, "-o", "copy/docs/inner", under=under)
    early = command.run("fetch", link, "-o", "copy", "--overwrite", "--json", under=under)
    assert early.code == 4 and "permission denied" in early.stderr
    assert not any(event.get("bytes") for event in early.events)
    (tmp_path / "copy/docs").chmod(0o755)
    fetched(command, link, "-o", "copy", "--overwrite", under=under)
    assert listing(tmp_path / "copy") == listing(tree)


def test_a_full_disk_ends_with_its_cause_and_the_fetch_resumes(command, tree, tmp_path):
    (tmp_path / "disk").mkdir()
    mount = "mount -t tmpfs -o size=1m none disk"
    probe = ["unshare", "-m", "sh", "-c", mount]
    if not shutil.which("unshare") or subprocess.run(probe, cwd=tmp_path, capture_output=True).returncode:
        pytest.skip("cannot mount a small file system here (needs root and unshare)")
    # Too small from the start; then room for the bytes but not for the files; then enough.
    sizes = "for room in size=1m size=9m,nr_inodes=12 nr_inodes=99"
    script = (
        f'{mount}; {sizes}; do mount -o remount,$room disk; "$@"; echo $? >> codes; done; cp -a disk kept'
    )
    under = ["unshare", "-m", "sh", "-c", script, "sh"]
    run = command.run("fetch", command.seed(tree).link, "-o", "disk/copy", "--json", under=under)
    assert (tmp_path / "codes").read_text().split() == ["4", "4", "0"]
    assert "not enough space" in run.messages[0] and "no space left" in run.messages[1]
    assert os.listdir(tmp_path / "kept") == ["copy"]
    assert Source.scan(tmp_path / "kept/copy").manifest == Source.scan(tree).manifest
