"""The power fails at a seeded call to the file system, and whatever was not synced is lost or garbled."""

import contextlib
import os
import random
import shutil
import stat

import pytest

from p2pfountain.files import system_linux
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.staging import volume
from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.files.target.target import Target
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import Manifest, Segment, digest

CUT = 700  # a reader accepts any cut, and this one has files share segments and span them
CALLS = ("open", "write", "fsync", "mkdir", "symlink", "rename", "replace", "link", "unlink", "rmdir")
BYTES = random.Random(1).randbytes
FOLDER = {"a": None, "a/big": BYTES(2500), "a/empty": b"", "b": None, "b/one": BYTES(300), "c": BYTES(1500)}
FOLDER |= {"d": BYTES(90), "link": "a/big"}
OLD_FOLDER = FOLDER | {
    "a/big": FOLDER["a/big"][:2000] + BYTES(600),
    "d": BYTES(90),
    "link": "c",
    "mine": b"!",
}
del OLD_FOLDER["b"], OLD_FOLDER["b/one"]
FILE = {"": BYTES(3000)}
CASES = {
    "file": (FILE, {}),
    "folder": (FOLDER, {}),
    "file over": (FILE, {"": BYTES(800) + FILE[""][800:]}),
    "folder over": (FOLDER, OLD_FOLDER),
}


class PowerCut(BaseException):
    pass


def below(root):
    return [root, *(root.rglob("*") if root.is_dir() and not root.is_symlink() else ())]


def contents(root):
    def value(path):
        return os.readlink(path) if path.is_symlink() else None if path.is_dir() else path.read_bytes()

    paths = below(root) if root.exists() else []
    return {str(p)[len(str(root)) + 1 :]: value(p) for p in paths if p != root or not p.is_dir()}


def make(root, tree):
    if tree and "" not in tree:
        root.mkdir()
    for name, value in tree.items():
        if value is None:
            (root / name).mkdir()
        else:
            ((root / name).symlink_to if isinstance(value, str) else (root / name).write_bytes)(value)


def entry_of(name, value):
    if isinstance(value, bytes):
        return Entry(name.encode(), Kind.FILE, len(value))
    return (
        Entry(name.encode(), Kind.SYMLINK, 0, value.encode()) if value else Entry(name.encode(), Kind.FOLDER)
    )


def record(index):
    return Saved([(index, 0, 1)], bytes([index]) * 8)


def fetch(out, tree, overwrite, chance):
    data = b"".join(value for value in tree.values() if isinstance(value, bytes))
    pieces = [data[start : start + CUT] for start in range(0, len(data), CUT)]
    segments = [Segment(len(piece), digest(piece)) for piece in pieces]
    manifest = Manifest([entry_of(*item) for item in tree.items()], segments, "" not in tree)
    with contextlib.closing(Target(out, bytes(32), TargetOptions(overwrite))) as target:
        missing = sorted(set(range(len(pieces))) - target.prepare(manifest))
        for index in target.journal.segments():
            assert all(saved == record(index) for saved in target.journal.read(index, 8))
        chance.shuffle(missing)
        for index in missing * 2:
            target.journal.append(index, record(index))
        for index in missing:
            target.write(index, memoryview(pieces[index]))
            target.journal.discard(index)
        target.finish()


class Disk:
    """Follows, by inode, which bytes and which new names have not been synced."""

    def __init__(self, out, last_call):
        self.out, self.last_call, self.calls = out, last_call, 0
        self.writes, self.names, self.descriptors = {}, {}, set()

    @contextlib.contextmanager
    def watching(self, syncs_all):
        with pytest.MonkeyPatch.context() as patch:
            for name in CALLS:
                patch.setattr(os, name, self._counted(name, getattr(os, name)))
            patch.setattr(system_linux, "_function", lambda name, signature: None)
            if syncs_all:
                patch.setattr(volume, "_MAX_SINGLE_SYNCS", 0)
                patch.setattr(system_linux, "sync_file_system", self._counted("syncfs", lambda lock: True))
            with contextlib.suppress(PowerCut):
                yield
        # A process that dies lets go of its lock.
        for descriptor, inode in self.descriptors:
            with contextlib.suppress(OSError):
                if os.fstat(descriptor).st_ino == inode:
                    os.close(descriptor)

    def _counted(self, name, real):
        def call(*arguments, **options):
            self.calls += 1
            if self.calls > self.last_call:
                raise PowerCut
            first = arguments[0]
            if name in ("rename", "replace", "link") and arguments[1].startswith(bytes(self.out)):
                moved = {path.lstat().st_ino for path in below(type(self.out)(os.fsdecode(first)))}
                assert not moved & {*self.writes, *self.names}, "renamed before it was synced"
            made = arguments[1] if name == "symlink" else first
            creates = name in ("mkdir", "symlink") or (name == "open" and arguments[1] & os.O_CREAT)
            creates = creates and not os.path.lexists(made)
            if name == "write":
                span = os.lseek(first, 0, os.SEEK_CUR), len(arguments[1])
                self.writes.setdefault(os.fstat(first).st_ino, []).append(span)
            elif name == "syncfs":
                self.writes, self.names = {}, {}
            elif name == "fsync":
                for unsynced in (self.writes, self.names):
                    unsynced.pop(os.fstat(first).st_ino, None)
                return None
            result = real(*arguments, **options)
            if creates:
                self.names.setdefault(os.stat(os.path.dirname(made)).st_ino, []).append(made)
            if name == "open":
                self.descriptors.add((result, os.fstat(result).st_ino))
            return result

        return call

    def lose_what_was_not_synced(self, chance):
        for path in below(self.out.parent):
            status = path.lstat()
            spans = [(0, status.st_size)] if path.suffix == ".blocks" else self.writes.get(status.st_ino, [])
            for start, length in spans if stat.S_ISREG(status.st_mode) else ():
                kept = chance.randint(0, length)
                with path.open("r+b") as file:
                    file.seek(start + kept)
                    if (fate := chance.randrange(4)) == 1:
                        file.truncate()
                    elif fate:
                        file.write(bytes(length - kept) if fate == 2 else chance.randbytes(length - kept))
        for path in [path for paths in self.names.values() for path in paths]:
            if chance.random() < 0.1 and os.path.lexists(path):
                (shutil.rmtree if os.path.isdir(path) and not os.path.islink(path) else os.unlink)(path)


@pytest.mark.parametrize("case", CASES)
def test_fifty_crash_points_never_give_a_wrong_file(tmp_path, monkeypatch, case):
    new, old = CASES[case]
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)

    def crash(seed, last_call):
        out, chance = tmp_path / f"{seed}-{last_call}" / "out", random.Random(f"{case} {seed} {last_call}")
        out.parent.mkdir()
        make(out, old)
        with (disk := Disk(out, last_call)).watching(syncs_all=seed % 2):
            fetch(out, new, bool(old), chance)
        disk.lose_what_was_not_synced(chance)
        found = contents(out)
        if old:
            assert found.keys() >= old.keys()
            assert all(item in old.items() or item in new.items() for item in found.items())
        else:
            assert found in ({}, new)
        fetch(out, new, bool(old), chance)
        assert contents(out) == old | new
        assert os.listdir(out.parent) == ["out"]
        return disk.calls

    calls = [crash(seed, 10**6) for seed in range(2)]
    for seed in range(50):
        last_call = calls[seed % 2] * seed // 50
        assert crash(seed, last_call) > last_call
