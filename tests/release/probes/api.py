"""Prints the documented Python API of the `p2pfountain` that this interpreter imports.

Members are read from real objects, so their classes are free to move. Add what a new release documents.
"""

import hashlib
import inspect
import json
import socket
from pathlib import Path

import trio

import p2pfountain
from p2pfountain import codes
from p2pfountain.codes import hierarchical, priority, small

DATA = hashlib.shake_128(b"message").digest(6400)
ERRORS = "FountainError InputError NoProgressError PartialError StorageError"
HIERARCHICAL = "HBCode LinearHBCode PartialHBCode SystematicHBCode"

found = {"members": {}, "bases": {}, "blocks": {}, "raises": {}}


def describe(member):
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return {"kind": "value"}
    parameters = []
    for parameter in inspect.signature(member).parameters.values():
        parameters.append({"name": parameter.name, "kind": parameter.kind.name})
        if (default := parameter.default) is not parameter.empty:
            parameters[-1]["default"] = f"{default:g}" if isinstance(default, float) else str(default)
    return {"kind": "async" if inspect.iscoroutinefunction(member) else "call", "parameters": parameters}


def note(label, owner, names):
    for name in names.split():
        if hasattr(owner, name):
            found["members"][f"{label}.{name}"] = describe(getattr(owner, name))


def note_code(label, code, count=100):
    """Notes what all codes share, and returns a decoder that was given `count` blocks."""
    encoder, decoder = code.encoder(DATA), code.decoder()
    blocks = encoder.blocks(stream=7, start=0, count=count)
    decoder.add(stream=7, start=0, blocks=blocks)
    found["blocks"][label] = f"{blocks.dtype} {blocks.shape} {hashlib.sha256(blocks.tobytes()).hexdigest()}"
    note(label, code, "encoder decoder")
    note(f"{label}.encoder()", encoder, "blocks")
    note(f"{label}.decoder()", decoder, "add message missing")
    return decoder


async def note_error(label, call):
    try:
        await call
    except p2pfountain.FountainError as error:
        classes = [name for name in ERRORS.split() if isinstance(error, getattr(p2pfountain, name))]
        found["raises"][label] = classes


async def note_errors(node, share):
    await note_error("a missing path", node.seed("no such file"))
    await note_error("a malformed link", node.fetch("no link", "unwritten"))
    await trio.Path("taken").write_text("other bytes")
    await note_error("a target that exists", node.fetch(share.link, "taken"))
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        peers = [f"127.0.0.1:{silent.getsockname()[1]}"]
        await note_error("a silent source", node.fetch(share.id, "unwritten", peers=peers, timeout=0.2))


async def note_node():
    note("p2pfountain", p2pfountain, f"Node {ERRORS}")
    for name in ERRORS.split():
        found["bases"][name] = [base.__name__ for base in getattr(p2pfountain, name).__mro__]

    # The limit makes the fetch last long enough to report progress.
    async with (
        p2pfountain.Node("127.0.0.1:0", upload_limit=200_000) as seeder,
        p2pfountain.Node("127.0.0.1:0") as fetcher,
    ):
        share, reports = await seeder.seed("probe.bin"), []
        result = await fetcher.fetch(share.link, "probe.copy", progress=reports.append)
        note("Node()", fetcher, "addresses seed fetch linger")
        async with p2pfountain.Node("127.0.0.1:0") as unlucky:
            await note_errors(unlucky, share)
    note("Node().seed()", share, "id link")
    note("Node().fetch()", result, "path bytes seconds blocks_needed blocks_received sources")
    note("Node().fetch().sources[]", result.sources[0], "address blocks")
    note("Node().fetch(progress)", reports[0], "bytes total sources checked to_check")


def note_online():
    code = codes.OnlineCode(len(DATA), 64)
    note("OnlineCode", codes.OnlineCode, "paper")
    note_code("OnlineCode.paper()", codes.OnlineCode.paper(len(DATA), 64))
    note_code("OnlineCode()", code)
    note("OnlineCode()", code, "encoder_in solver size block_size message_blocks composite_size")
    note("OnlineCode().encoder()", code.encoder(DATA), "write")
    note("OnlineCode().solver()", code.solver(), "add missing solve")


def note_hierarchical():
    for name in HIERARCHICAL.split():
        code = getattr(codes, name)(len(DATA), 64)
        note(f"{name}().decoder()", note_code(f"{name}()", code, 200), "recovered pieces operations")
        note(f"{name}()", code, "solver repair")
        note(f"{name}().solver()", code.solver(), "add")
    code = codes.SystematicHBCode(len(DATA), 64)
    note("SystematicHBCode()", code, "length")
    repair = code.repair(0, [(0, position) for position in range(1, code.length)])
    note("SystematicHBCode().repair()", repair, "bundle names rebuild")
    note("codes.hierarchical", hierarchical, "bin_game")
    note("bin_game()", hierarchical.bin_game(64, trials=1), "weights wins cost")


def note_small():
    code = codes.ParityCode(len(DATA), "(0)(1)(1)(0,1)")
    note("codes.small", small, "ParityCode best frontier")
    note("ParityCode", codes.ParityCode, "best")
    note_code("ParityCode()", code, 4)
    note("ParityCode()", code, "graph total_blocks")
    note("best()", small.best(4, 2), "graph proved")
    note("TannerGraph", small.TannerGraph, "parse")
    members = "data_blocks checks edges coding_nodes overhead survival missing peel"
    note("TannerGraph.parse()", small.TannerGraph.parse(str(code.graph)), members)


def note_priority():
    note("codes.priority", priority, "PriorityCode design expected_levels")
    for kind in ("plc", "slc", "rlc"):
        code, label = codes.PriorityCode([640, 5760], 64, kind), f"PriorityCode({kind})"
        note(f"{label}.decoder()", note_code(label, code), "levels known level")
        note(label, code, "block_levels coefficients")
    note_code("PriorityCode(sparse)", codes.PriorityCode([640, 5760], 64, densities=[0.5, 0.25]))
    note(
        "design()", priority.design([5, 40], [(40, 1)]), "distribution densities wishes expected complete met"
    )


Path("probe.bin").write_bytes(DATA * 20)
trio.run(note_node)
note("codes", codes, f"OnlineCode ParityCode PriorityCode {HIERARCHICAL}")
note_online()
note_hierarchical()
note_small()
note_priority()
print(json.dumps(found))
