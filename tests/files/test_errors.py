"""Failures of the system reach the user as a `FountainError` with the thing, the cause and the next step."""

import errno
import fcntl
import itertools
import os
import re
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from p2pfountain.cli import options
from p2pfountain.errors import FountainError, InputError, StorageError
from p2pfountain.files import cluster_key
from p2pfountain.files.disk import FolderDisk
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.source import Source
from p2pfountain.files.state import StateFolder
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.files.target.target import Target

ID = bytes(32)
CALLS = (
    *("open", "close", "stat", "lstat", "fstat", "listdir", "scandir", "readlink", "readv", "write", "lseek"),
    *("mkdir", "symlink", "link", "rename", "replace", "unlink", "rmdir", "truncate", "utime"),
    *("fsync", "fdatasync", "pathconf", "statvfs", "getcwd"),
)


def failure(number, *path):
    return OSError(number, os.strerror(number), *path)


def fail(monkeypatch, call, number, when=lambda *arguments: True):
    real = getattr(os, call)

    def failing(*arguments, **keywords):
        if when(*arguments):
            raise failure(number, *arguments[:1])
        return real(*arguments, **keywords)

    monkeypatch.setattr(os, call, failing)


class Fault:
    """Makes system call number `nth` fail, as the system would report it."""

    def __init__(self, patch, nth, number):
        self.left, self._number = nth, number
        for name in filter(vars(os).__contains__, CALLS):
            patch.setattr(os, name, self._wrap(name, getattr(os, name)))

    def _wrap(self, name, real):
        def call(*arguments, **keywords):
            # Closing fails only to report a delayed write, and the descriptor is gone even then.
            if name == "close" and fcntl.fcntl(arguments[0], fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                return real(*arguments)
            self.left -= 1
            if self.left != -1:
                return real(*arguments, **keywords)
            if name == "close":
                real(*arguments)
            named = name in ("listdir", "scandir") or (arguments and not isinstance(arguments[0], int))
            raise failure(self._number, *(arguments[name == "symlink" :][:1] if named else ()))

        return call


def make_share(folder):
    (folder / "share" / "sub").mkdir(parents=True)
    (folder / "share" / "sub" / "file").write_text("new")
    (folder / "share" / "empty").touch()
    (folder / "share" / "link").symlink_to("sub")
    source = Source.scan(folder / "share")
    source.read(0, data := memoryview(bytearray(3)))
    return source.manifest, data


def fetch(folder, manifest, data, overwrite=False):
    with closing(Target(folder / "out", ID, TargetOptions(overwrite))) as target:
        if not target.prepare(manifest):
            target.journal.append(0, Saved([], b""))
            target.journal.keep_peers([("127.0.0.1", 1)])
            target.journal.peers()
            target.write(0, data)
        target.read(0, memoryview(bytearray(3)))
        target.finish()


def seeding(folder):
    make_share(folder)
    cache = HashCache(folder / "state")
    return lambda: Source.scan(folder / "share", cache=cache).read(0, memoryview(bytearray(3)))


def fetching(folder):
    share = make_share(folder)
    return lambda: fetch(folder, *share)


def resuming(folder):
    manifest, data = make_share(folder)
    with closing(Target(folder / "out", ID)) as target:
        target.prepare(manifest)
        target.write(0, data)
    for stray in (target.scratch.parent / "data" / "stray", target.scratch.parents[1] / "other share"):
        (stray / "inner").mkdir(parents=True)
        (stray / "inner" / "file").touch()
    return lambda: fetch(folder, manifest, data)


def comparing(folder):
    share = make_share(folder)
    fetch(folder, *share)
    return lambda: fetch(folder, *share)


def updating(folder):
    share = make_share(folder)
    fetch(folder, *share)
    (folder / "out" / "sub" / "file").write_text("old")
    return lambda: fetch(folder, *share, overwrite=True)


def keeping_state(folder):
    def work():
        with (state := StateFolder(folder / "state")).lock():
            state.save("record", 1, b"data")
            state.load("record", 1)
        cluster_key.write_new_key(folder / "key")
        FolderDisk(folder / "stored").sizes()

    return work


@pytest.fixture
def in_memory(tmp_path):
    """A folder in which thousands of files come and go quickly."""
    with tempfile.TemporaryDirectory(
        dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else tmp_path
    ) as folder:
        yield Path(folder)


@pytest.mark.parametrize("number", [errno.EACCES, errno.ENOENT, errno.ENOSPC, errno.ELOOP])
@pytest.mark.parametrize("set_up", [seeding, fetching, resuming, comparing, updating, keeping_state])
def test_any_one_call_may_fail(in_memory, monkeypatch, set_up, number):
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, lambda descriptor: None, raising=False)
    for nth in itertools.count():
        (folder := in_memory / "work").mkdir()
        work = set_up(folder)
        with monkeypatch.context() as patch:
            fault = Fault(patch, nth, number)
            try:
                work()
            except FountainError as error:
                assert re.fullmatch(
                    rf"cannot [a-z ]+ {re.escape(str(in_memory))}.*: .+\. [A-Z].+\.", str(error)
                )
        shutil.rmtree(folder)
        if fault.left >= 0:
            assert nth > 10
            return


def test_a_symlink_loop_is_named(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    for path in (tmp_path / "loop" / "x", tmp_path / "loop" / ".."):
        with pytest.raises(InputError, match=r"loop.*: too many levels of symbolic links\. Check the path"):
            Source.scan(path)
        with pytest.raises(StorageError, match=r"loop.*: too many levels.*Check the symlinks"):
            Target(path, ID)


def test_a_name_that_is_too_long_is_named(tmp_path):
    for use in (StateFolder, cluster_key.write_new_key, lambda path: Target(path, ID)):
        with pytest.raises(StorageError, match=r"xxx: file name too long\. Use a shorter path"):
            use(tmp_path / ("x" * 300))


def test_a_full_disk_asks_for_space(tmp_path, monkeypatch):
    state, disk = StateFolder(tmp_path), FolderDisk(tmp_path / "stored")
    fail(monkeypatch, "write", errno.ENOSPC)
    fail(monkeypatch, "fsync", errno.ENOSPC)
    for write in (
        lambda: state.save("record", 1, b"data"),
        lambda: disk.write("name", 0, b"data"),
        lambda: cluster_key.write_new_key(tmp_path / "key"),
    ):
        with pytest.raises(StorageError, match=r"no space left on device\. Free some space"):
            write()


def test_an_old_copy_that_cannot_be_listed_asks_for_reading(tmp_path, monkeypatch):
    update = updating(tmp_path)
    fail(monkeypatch, "listdir", errno.EACCES, lambda path: path == bytes(tmp_path / "out" / "sub"))
    with pytest.raises(StorageError, match=r"cannot read .*out/sub: permission denied\. Make it readable"):
        update()


def test_too_many_open_files_are_not_blamed_on_the_share(tmp_path, monkeypatch):
    manifest, data = make_share(tmp_path)
    source = Source.scan(tmp_path / "share")
    with closing(Target(tmp_path / "out", ID)) as target:
        target.prepare(manifest)
        target.write(0, data)
        with monkeypatch.context() as patch:
            fail(patch, "open", errno.EMFILE)
            for use in (
                lambda: Source.scan(tmp_path / "share"),
                lambda: source.read(0, data),
                lambda: target.read(0, data),
                lambda: target.write(0, data),
            ):
                with pytest.raises(StorageError, match="Raise the limit on open files"):
                    use()


def test_a_path_that_ends_in_dots_needs_its_folder(tmp_path):
    with pytest.raises(StorageError, match=r"missing/\.\.: no such file"):
        Target(tmp_path / "missing" / "..", ID)


def test_a_current_folder_that_is_gone_is_reported(tmp_path, monkeypatch):
    (gone := tmp_path / "gone").mkdir()
    monkeypatch.chdir(gone)
    gone.rmdir()
    for use in (options.absolute, Source.scan, StateFolder, lambda path: Target(path, ID)):
        with pytest.raises(FountainError, match=r"name.*: no such file or directory\. [A-Z]"):
            use("name")
