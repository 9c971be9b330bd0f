"""The link: a share's id with hints, as one word that no shell needs quoted.

    p2pfountain:NAME/PEER/PEER/ID

The id's prefix tells a share that is seeded from one that was scattered over nodes, and from a channel.
The id comes last, so a link that lost its end fails the id's checksum instead of naming a wrong port.
The hints are outside the checksum, so people may edit them.
"""

import base64
import io
import os
import re
import sys
from dataclasses import dataclass, replace
from typing import cast

from p2pfountain.errors import InputError
from p2pfountain.formats.address import join_address, split_address
from p2pfountain.formats.manifest import DIGEST_SIZE, digest
from p2pfountain.formats.text import WRAPPING, cause_of, decode_text, printable, quoted

SCHEME = "p2pfountain:"
LINK_VERSION = 1
MAX_LINK_LENGTH = 8192
MAX_LINK_FILE_SIZE = 1 << 20

_ID_PREFIX, _SCATTERED_PREFIX = f"pf{LINK_VERSION}", f"pfs{LINK_VERSION}"
# Version 0.1.0 takes an id that starts with `pf2` for one of a newer version, and says to upgrade.
_CHANNEL_PREFIX = "pf2c"
# With three bytes the id fills its base32 digits exactly, so no digit has bits that go unchecked.
_CHECKSUM_SIZE = 3
_ID_DIGITS = (DIGEST_SIZE + _CHECKSUM_SIZE) * 8 // 5
_WRAPPING = WRAPPING + "[]."
_COMMAND = re.compile(r"\A(?:\$\s*)?p2pfountain\s+fetch\s+|(?<=\S)\s{1,8}--follow\Z")
# A zone that was typed in by hand, whose `%` starts no escape.
_BARE_ZONE = re.compile(r"\A(\[?fe80:[0-9a-f:]*)%(?!25)", re.IGNORECASE)
_LINK_IN_TEXT = re.compile(rf"{SCHEME}[^\s\"'`<>,;]*[/\w]|\bpfs?[0-9][a-z0-9]{{20,}}", re.IGNORECASE)
_NOT_IN_A_NAME = re.compile(r"[\x00-\x1f\x7f-\x9f/\\" + (':*?"<>|]' if os.name == "nt" else "]"))


@dataclass(frozen=True)
class Link:
    """A share's id, with a name and peers as hints. `name` is reduced to one safe path component, or "".

    The id of a `channel` is the public key that its versions are signed with.
    """

    id: bytes
    name: str = ""
    peers: tuple[str, ...] = ()
    scattered: bool = False
    channel: bool = False

    def __post_init__(self) -> None:
        if len(self.id) != DIGEST_SIZE:
            raise InputError(f"cannot use an id of {len(self.id)} bytes. An id has {DIGEST_SIZE}.")
        name = _NOT_IN_A_NAME.sub("_", self.name)
        # Windows drops trailing dots and spaces, so ".. " is as bad as "..".
        object.__setattr__(self, "name", name if name.strip(". ") else "")

    def __str__(self) -> str:
        hints = [_escape(self.name)]
        for host, port in map(split_address, self.peers):
            # Brackets are a pattern to zsh. The port is never left out, so its colon is the last one.
            hints.append(":".join([*map(_escape, host.split(":")), str(port)]))
        return SCHEME + "/".join([*hints, self.bare])

    @property
    def bare(self) -> str:
        return format_id(self.id, self.scattered, self.channel)

    @classmethod
    def parse(cls, text: str) -> "Link":
        """Read a link, a bare id, or the whole line that `seed` printed."""
        word = _unwrap(text)
        if len(word) > MAX_LINK_LENGTH:
            raise _bad_link(word, f"it is longer than {MAX_LINK_LENGTH:,} characters")
        if not _looks_like_link(word):
            raise _bad_link(word, f"a link starts with '{SCHEME}' and an id with '{_ID_PREFIX}'")
        if not word.lower().startswith(SCHEME):
            return _parse_id(word, word)
        *hints, id_text = word[len(SCHEME) :].rstrip("/").split("/")
        bare = _parse_id(id_text, word)
        try:
            name, *peers = [_unescape(_BARE_ZONE.sub(r"\1%25", hint)) for hint in hints or [""]]
        except UnicodeError:
            raise _bad_link(word, "it is not text") from None
        return replace(bare, name=name, peers=tuple(_parse_peer(peer) for peer in peers if peer))


def format_id(id: bytes, scattered: bool = False, channel: bool = False) -> str:
    """The bare id as users see it."""
    prefix = _prefix(scattered, channel)
    checksum = digest(prefix.encode() + id)[:_CHECKSUM_SIZE]
    return prefix + base64.b32encode(id + checksum).decode().lower()


def _prefix(scattered: bool, channel: bool) -> str:
    return _CHANNEL_PREFIX if channel else _SCATTERED_PREFIX if scattered else _ID_PREFIX


def links_in(text: str) -> list[Link]:
    """Every link and bare id that stands among the words of `text`."""
    return [Link.parse(word) for word in _LINK_IN_TEXT.findall(text)]


def read_link(argument: str) -> Link:
    """The link that an argument stands for: a link, a bare id, `-` for standard input, or a text file."""
    what = "standard input" if argument == "-" else printable(argument)
    try:
        if argument == "-":
            return _find_link(_read_standard_input(), what)
        try:
            return Link.parse(argument)
        except InputError:
            if not os.path.exists(argument):
                if _looks_like_link(_unwrap(argument)):
                    raise
                raise _bad_link(argument, "it is not a link or an id, and no file has that name") from None
        with open(argument, "rb") as file:
            return _find_link(file.read(MAX_LINK_FILE_SIZE + 1), what)
    except OSError as error:
        raise InputError(
            f"cannot read a link from {what}: {cause_of(error)}. Give the link itself."
        ) from None


def _read_standard_input() -> bytes:
    """Read up to the first line with a link, since a seeder at the other end of a pipe never closes it."""
    data = bytearray()
    stream = cast(io.BufferedIOBase, sys.stdin.buffer) if sys.stdin else io.BytesIO()
    while chunk := stream.read1(MAX_LINK_FILE_SIZE + 1 - len(data)):
        data += chunk
        lines = data[data.rfind(b"\n", 0, len(data) - len(chunk)) + 1 :]
        if chunk.endswith(b"\n") and _LINK_IN_TEXT.search(lines.decode("latin-1")):
            break
    return bytes(data)


def _find_link(data: bytes, what: str) -> Link:
    if len(data) > MAX_LINK_FILE_SIZE:
        raise InputError(f"cannot read a link from {what}: it is too large to be a link file. Give the link.")
    lines = [line for line in decode_text(data, what).split("\n") if not line.lstrip().startswith("#")]
    links = links_in("\n".join(lines)) or [
        Link.parse(line) for line in lines if _looks_like_link(line.strip(_WRAPPING))
    ]
    # The `ready` event of a publisher names both the channel and its present version.
    links = [link for link in links if link.channel] or links
    if not links:
        raise InputError(f"cannot read a link from {what}: it holds none. Put in the link that seed printed.")
    if (shares := len({link.id for link in links})) > 1:
        raise InputError(f"cannot read a link from {what}: it names {shares} shares. Give one of the links.")
    name = next((link.name for link in links if link.name), "")
    peers = tuple(dict.fromkeys(peer for link in links for peer in link.peers))
    return replace(links[0], name=name, peers=peers)


def _unwrap(text: str) -> str:
    return _COMMAND.sub("", text.strip().strip(_WRAPPING)).strip(_WRAPPING)


def _looks_like_link(word: str) -> bool:
    return bool(re.match(rf"{SCHEME}|pfs?[0-9]|[a-z0-9]{{{_ID_DIGITS},}}$", word, re.IGNORECASE))


def _parse_id(text: str, link: str) -> Link:
    text = text.lower()
    scattered, channel = text.startswith("pfs"), text.startswith(_CHANNEL_PREFIX)
    digits = text[len(_prefix(scattered, channel)) :]
    if re.fullmatch(f"[a-z2-7]{{{_ID_DIGITS}}}", digits):
        found = Link(base64.b32decode(digits.upper())[:DIGEST_SIZE], scattered=scattered, channel=channel)
        if found.bare == text:
            return found
        if found.bare.endswith(digits):
            raise _bad_link(link, "the start of its id is mistyped")
    if not channel and re.fullmatch(f"pfs?[{LINK_VERSION + 1}-9][a-z0-9]{{20,}}", text):
        raise InputError(
            f"cannot use the link {quoted(link)}: it is of a newer version. Upgrade p2pfountain."
        )
    if len(digits) < _ID_DIGITS:
        raise _bad_link(link, "it is cut short or mistyped")
    raise _bad_link(link, "it is mistyped (the checksum of its id does not match)")


def _parse_peer(hint: str) -> str:
    host, colon, port = hint.rpartition(":")
    if ":" in host and not host.startswith("["):
        hint = f"[{host}]{colon}{port}"
    return join_address(*split_address(hint))


def _escape(text: str) -> str:
    data = text.encode("utf-8", "surrogateescape")
    return re.sub(rb"[^A-Za-z0-9._-]", lambda match: b"%%%02X" % match[0][0], data).decode()


def _unescape(text: str) -> str:
    data = text.encode("utf-8", "surrogateescape")
    data = re.sub(rb"%([0-9A-Fa-f]{2})", lambda match: bytes([int(match[1], 16)]), data)
    return data.decode("utf-8", "surrogateescape")


def _bad_link(text: str, cause: str) -> InputError:
    return InputError(f"cannot use the link {quoted(text)}: {cause}. Copy the whole link that seed printed.")
