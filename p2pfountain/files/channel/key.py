"""The file of a channel's key. It also holds the channel's first link, whose name and addresses last."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from p2pfountain.errors import InputError
from p2pfountain.files import system
from p2pfountain.files.key_file import KEY_SIZE, KeyKind, write_new
from p2pfountain.files.mounts import real
from p2pfountain.files.source.source import Source
from p2pfountain.formats.entries import FILE_KINDS
from p2pfountain.formats.link import Link, links_in
from p2pfountain.formats.names import portable
from p2pfountain.formats.text import printable
from p2pfountain.formats.version import Signer

_KIND = KeyKind("channel", "Give the file that --publish made, or a new path to start a new channel")
_COMMENT = "# Whoever has this file can publish the channel. Keep it private, and keep a copy."
# Files are searched for the key up to this size, which is a key file's with six long addresses, even in
# UTF-16. Larger ones are searched only if they have its own size: the hash cache saves reading them.
_SMALL_FILE, _MOST_KEY_FILE_SIZE = 1024, 65536


class ChannelKey:
    """The key in the file `path`. If there is no such file, a new key, which `save` then writes there."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._is_saved = os.path.lexists(self.path)
        self.is_new = not self._is_saved
        self._secret, rest = _KIND.read(self.path) if self._is_saved else (os.urandom(KEY_SIZE), "")
        self.signer = Signer(self._secret)
        self.first_link = Link(self.signer.channel_id, channel=True)
        try:
            links = links_in(rest)
        except InputError:
            raise InputError(
                f"cannot use the channel key {printable(str(self.path))}: the link in it is cut short or "
                "mistyped. Copy the file again, or remove that line."
            ) from None
        self.first_link = next((link for link in links if link.id == self.first_link.id), self.first_link)

    def link(self, name: str, addresses: tuple[str, ...]) -> Link:
        """The channel's link, for a publisher at `addresses`. `name` counts only if the file has none."""
        first = self.first_link
        return replace(first, name=first.name or name, peers=tuple(dict.fromkeys([*first.peers, *addresses])))

    def save(self, name: str, addresses: tuple[str, ...]) -> bool:
        """Make the file if the key is new, and return whether it was."""
        if self._is_saved:
            return False
        link = self.link(name, addresses)
        write_new(self.path, f"{_COMMENT}\n{_KIND.format(self._secret)}\n{link}\n")
        with suppress(OSError):
            system.sync([os.fsencode(self.path.absolute().parent)])
        self.first_link, self._is_saved = link, True
        return True

    def check_not_in(self, source: Source) -> None:
        """Refuse a share that holds the key under another name, as a backup or an `.env` file would."""
        digits = _KIND.format(self._secret).rpartition(":")[2].encode()
        sizes = set(range(len(digits), _SMALL_FILE + 1))
        with suppress(OSError):
            sizes.add(min(self.path.stat().st_size, _MOST_KEY_FILE_SIZE))
        for entry in source.entries:
            if entry.size in sizes and entry.kind in FILE_KINDS:
                data = bytearray(entry.size)
                with suppress(OSError):
                    system.read_into(system.below(source.root, entry.path), 0, memoryview(data))
                if digits in data.replace(b"\0", b"").lower():
                    raise InputError(
                        f"cannot publish {source.listing.shown(entry.path)}: it holds the channel's key, "
                        "with which any follower could publish. Keep the key outside the share."
                    )


def patterns_for_key(share: str | os.PathLike[str], key: str | os.PathLike[str]) -> list[str]:
    """Return the pattern that leaves the key's file out of the folder `share`, if it lies there."""
    inside, path = real(os.fsencode(share)).rstrip(os.sep.encode()) + os.sep.encode(), real(os.fsencode(key))
    if not path.startswith(inside):
        return []
    return ["/" + re.sub(r"[*?[]", r"[\g<0>]", portable(path[len(inside) :]).replace(os.sep, "/"))]
