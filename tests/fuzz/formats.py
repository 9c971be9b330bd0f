"""Targets for what is read from a link, a share's description and the disk."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

import msgpack
from fuzz.mutate import alter, damage, garble

from p2pfountain.errors import InputError, StorageError
from p2pfountain.files import state as state_format
from p2pfountain.files.records import LOG_OVERHEAD
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.target.staging import journal as journal_format
from p2pfountain.files.target.staging.journal import FileJournal, Saved
from p2pfountain.formats.head import Head, id_of
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.link import Link, read_link
from p2pfountain.formats.manifest import MAX_MANIFEST_SIZE, SEGMENT_SIZE, Manifest, digest
from p2pfountain.formats.version import ForgedError, Signer, Version
from p2pfountain.kernels.sizes import BLOCK_SIZE

# Records are synced, which costs nothing in memory.
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
PEERS = ("192.0.2.1:7000", "[2001:db8::1]:1", "[fe80::1%eth0]:65535", "host.example:9")


def _scalars(random, values):
    for _ in range(random.choice([0, 1, 1, 2])):
        values = changed if type(changed := alter(random, values)) is list else [changed]
    data = b"".join(map(msgpack.packb, values))
    return damage(random, data) if random.random() < 0.3 else data


def _tree(random, depth=0):
    for name in sorted(random.sample([b"a", b"A", b"a.b", b"...", b"\xff", b"z" * 255], random.randrange(4))):
        kind = random.randrange(4)
        yield depth, name, kind, [random.randrange(99), SEGMENT_SIZE + 1, 0, b"../up"][kind]
        if kind == 2 and depth < 4:
            yield from _tree(random, depth + 1)


def manifest(random):
    rows = list(_tree(random))
    size = sum(detail for _, _, kind, detail in rows if kind < 2)
    segments = [(min(left, SEGMENT_SIZE), random.randbytes(32)) for left in range(size, 0, -SEGMENT_SIZE)]
    entries = [len(rows), *sum(rows, ())] if random.random() < 0.8 else [None]
    values = [1, "online", 1, BLOCK_SIZE, *entries, len(segments), *sum(segments, ())]
    if random.random() < 0.5:
        modes = [
            0o700,
            *([0o644, 0o755, 0o1777, 0][kind] for _, _, kind, _ in rows if entries[0] is not None),
        ]
        values = [2, *values[1:], *(each for mode in modes for each in (mode, random.randrange(-9, 9) << 59))]
    data = _scalars(random, values)
    try:
        found = Manifest.decode(data)
    except InputError:
        return
    assert Manifest(found.entries, found.segments, found.is_folder, found.top).encode() == data
    assert not any(entry.attributes and entry.attributes.mode & ~0o1777 for entry in found.entries)
    kinds = {b"": 2}
    for entry in found.entries if found.is_folder else []:
        parent, _, name = entry.path.rpartition(b"/")
        assert kinds[parent] == 2 and entry.path not in kinds and not entry.path.startswith(b"/")
        assert name not in (b"", b".", b"..") and 0 not in name
        kinds[entry.path] = entry.kind
    layout = Layout(found.entries, (segment.length for segment in found.segments))
    for index, segment in enumerate(found.segments):
        assert sum(part.stop - part.start for _, _, part in layout.extents(index)) == segment.length


def head(random):
    size = random.choice([1, 893, 894, SEGMENT_SIZE + 1, MAX_MANIFEST_SIZE, MAX_MANIFEST_SIZE + 1])
    data = _scalars(
        random, [1, size, random.randbytes(size if size < 894 else 32 * -(-size // SEGMENT_SIZE))]
    )
    with suppress(InputError):
        found = Head.decode(data, id_of(data))
        assert (
            0 < len(found.inline or b"") + sum(piece.length for piece in found.segments) <= MAX_MANIFEST_SIZE
        )


def link(random):
    peers = tuple(random.sample(PEERS, random.randrange(3)))
    clean = Link(random.randbytes(32), random.choice(["", "a b", "\xe9.iso", "\udcff"]), peers)
    text = garble(random, str(clean))
    try:
        if random.random() < 0.8:
            found = Link.parse(text)
        else:
            data = text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]), "replace")
            with tempfile.NamedTemporaryFile() as file:
                Path(file.name).write_bytes(damage(random, data) if random.random() < 0.5 else data)
                found = read_link(file.name)
    except InputError as error:
        assert "\x1b" not in str(error)
        return
    assert found.name not in (".", "..") and "/" not in found.name and "\0" not in found.name
    if len(again := str(found)) < 8192:
        assert Link.parse(again).id == found.id
        assert Link.parse(again).peers == found.peers


def _redo_record(random, path):
    """Damage that the checksum does not catch, so that the parser behind it is reached."""
    body = path.read_bytes()[LOG_OVERHEAD:]
    path.write_bytes(journal_format._FORMAT.pack(damage(random, body), path.name.encode()))


def journal(random):
    with tempfile.TemporaryDirectory() as name:
        folder, kept = Path(name), []
        store, addresses = FileJournal(folder), [("192.0.2.1", 7000), ("fe80::1%2", 1)]
        for _ in range(random.randrange(1, 4)):
            names = [(random.getrandbits(29), random.randrange(8000), random.randrange(4)) for _ in range(2)]
            kept.append(Saved(names, random.randbytes(4 * sum(count for _, _, count in names))))
            store.append(3, kept[-1])
        store.keep_peers(addresses)
        forged = random.random() < 0.5
        for path in (folder / "3.blocks", folder / "peers"):
            if forged:
                _redo_record(random, path)
            else:
                path.write_bytes(damage(random, path.read_bytes()))
        found, peers = list(store.read(3, 4)), store.peers()
        assert forged or (all(saved in kept for saved in found) and peers in ([], addresses))
        for saved in found:
            assert len(saved.data) == 4 * sum(count for _, _, count in saved.names)
        store.append(3, kept[0])
        assert list(store.read(3, 4)) == [*found, kept[0]]


def version(random):
    signer, known = Signer(random.randbytes(32)), []
    for _ in range(random.randrange(1, 4)):
        known = [signer.sign(random.randbytes(32), random.randrange(1 << 32), *known)]
    with suppress(ForgedError):
        assert Version.decode(damage(random, known[0].encoded), signer.channel_id) == known[0]


def _spoil(random, path):
    """Damage a record of the state folder, and say whether it was given a matching checksum."""
    data, forged = path.read_bytes(), random.random() < 0.5
    body = damage(random, data[:-32] if forged else data)
    path.write_bytes(body + digest(os.fsencode(path.name) + b"\0" + body) if forged else body)
    return forged


def state(random):
    with tempfile.TemporaryDirectory(dir=MEMORY) as name:
        folder, data = state_format.StateFolder(name), random.randbytes(random.choice([0, 1, 32, 500]))
        folder.save("record", 1, data)
        forged = _spoil(random, Path(name, "record"))
        with suppress(StorageError):
            assert folder.load("record", 1) == data or forged
        folder.save("record", 1, data)
        assert folder.load("record", 1) == data


def hash_cache(random):
    with tempfile.TemporaryDirectory(dir=MEMORY) as name:
        cache = HashCache(name)
        hashes = {random.randbytes(32): random.randbytes(32) for _ in range(random.randrange(5))}
        cache.save(b"/share", hashes.items())
        (path,) = cache.folder.path.glob("*.hashes")
        forged, found = _spoil(random, path), cache.load(b"/share")
        assert forged or found in ({}, hashes)
        assert all(len(fingerprint) == len(hashed) == 32 for fingerprint, hashed in found.items())
