"""docs/specs/storage.md: what this version stores, byte for byte. Later ones must read it."""

import re
from pathlib import Path

from p2pfountain.files.cluster_key import format_key
from p2pfountain.formats.link import format_id
from p2pfountain.formats.manifest import Manifest, digest
from p2pfountain.storage import proofs
from p2pfountain.storage.deposits.plan import Plan
from p2pfountain.storage.scatter.record import Record
from p2pfountain.storage.scatter.scheme_registry import scheme_for
from p2pfountain.storage.scatter.shape import Shape
from p2pfountain.storage.scatter.shard_writer import code_stripe
from p2pfountain.storage.server.folding import Deposit, Fold, Folded
from p2pfountain.storage.server.quota import frame
from p2pfountain.storage.server.shard_file import ShardFile, join_piece
from p2pfountain.storage.server.shard_store import id_of

MESSAGE = bytes(at % 251 for at in range(512))
SHAPES = {
    "online": Shape("online", "", 2, 1, (256,), (512,)),
    "small": Shape("small", "(0)(1)(1)(0,1)", 256, 1, (2,), (4,)),
    "hb": Shape("hb", "", 2, 1, (256,), (512,)),
    "slc": Shape("slc", "", 2, 1, (26, 230), (148, 364)),
    "plc": Shape("plc", "", 2, 1, (26, 230), (148, 364)),
}


def coded(shape):
    scheme = scheme_for(shape)
    scheme.message_buffer()[:] = MESSAGE
    return code_stripe(
        scheme, 0, {level: count * shape.block_size for level, count in enumerate(shape.blocks)}, shape.levels
    )


def vectors():
    found = {f"{code} roots": b"".join(coded(shape)[1]).hex() for code, shape in SHAPES.items()}
    shape = SHAPES["online"]
    blocks, roots = coded(shape)
    record = Record(bytes(16), shape, ("",), b"\0", Manifest.of_bytes(MESSAGE), roots[0])
    assert Record.decode(record.encode()) == record and record.verifies(0, 5, blocks[5])
    shard_file = ShardFile(1, 2, proofs.proof_size(512), 0b100001).header() + join_piece(
        [blocks[0], blocks[5]]
    )
    plan, folded = Plan("weather", (), (), 2, 0, "plc", (), ()), Folded(2)
    folded.add(Fold(Deposit("north", plan.digest(7, "north", b"abc"), 3, 2), {4: b"\2\3"}), b"abc\0")
    return found | {
        "id": format_id(id_of(record.encode()), scattered=True),
        "lot": digest(shard_file).hex(),
        "plan id": plan.id.hex(),
        "slot file": digest(frame(folded.encode())).hex(),
        "key": format_key(bytes(range(32))),
    }


def test_the_documented_vectors():
    page = Path(__file__).parents[2] / "docs/specs/storage.md"
    text = page.read_text().rpartition("```text\n")[2]
    assert dict(re.findall(r"(?m)^([a-z ]+): (\S+)$", text)) == vectors()
