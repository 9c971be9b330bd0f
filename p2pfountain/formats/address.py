"""Addresses as text: `host:port`, with an IPv6 host in brackets."""

import os
import re
from pathlib import Path

from p2pfountain.errors import InputError
from p2pfountain.formats.text import WRAPPING, printable, quoted

Address = tuple[str, int]  # a host and a port

_LABEL = re.compile(r"[\w-]{1,63}")
_ZONE = re.compile(r"[\w.-]{1,64}")
_MAX_HOST_LENGTH = 253


def split_address(text: str) -> tuple[str, int]:
    """The host, without brackets, and the port. Port 0 passes, since a listener may ask for any port."""

    def bad(cause: str, example: str = "192.0.2.1:7000") -> InputError:
        return InputError(
            f"cannot use the address {quoted(text)}: {cause}. Write HOST:PORT, as in {example}."
        )

    address = text.strip()
    if "://" in address:
        raise bad("it is a URL")
    if address.startswith("["):
        host, _, port = address[1:].partition("]:")
        if not port:
            raise bad("it has no port after the brackets", "[2001:db8::1]:7000")
        if not _is_ipv6(host):
            raise bad("what is in the brackets is not an IPv6 address", "[2001:db8::1]:7000")
    else:
        host, _, port = address.partition(":")
        if ":" in port:
            raise bad("an IPv6 host needs brackets", "[2001:db8::1]:7000")
        if not port:
            raise bad("it has no port")
        if not host:
            raise bad("it has no host")
        if not _is_name_or_ipv4(host):
            raise bad("the host is neither a name nor an IP address")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise bad("the port is not a number from 0 to 65535")
    return host, int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def read_peer_list(path: str | os.PathLike[str]) -> list[str]:
    """The addresses in a text file, each once: one HOST:PORT a line, and comments from `#` on."""
    from p2pfountain.formats.settings import read_text  # It brings the TOML parser with it.

    peers = []
    for number, line in enumerate(read_text(Path(path)).split("\n"), 1):
        if not (word := line.partition("#")[0].strip().strip(WRAPPING)):
            continue
        where = f"{printable(os.fspath(path))}, line {number}"
        if len(word.split()) > 1 or "," in word or ";" in word:
            raise InputError(f"{where}: {quoted(word)} is not one address. Write one HOST:PORT a line.")
        try:
            host, port = split_address(word)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if not port:
            raise InputError(f"{where}: port 0 names no port. Give the peer's real one.")
        peers.append(join_address(host, port))
    return list(dict.fromkeys(peers))


def _is_ipv6(host: str) -> bool:
    address, percent, zone = host.partition("%")
    return ":" in address and _is_ip(address) and (not percent or bool(_ZONE.fullmatch(zone)))


def _is_name_or_ipv4(host: str) -> bool:
    labels = host.removesuffix(".").split(".")
    if all(label.isdigit() for label in labels):
        # The resolver would take a mistyped 192.168.1 for 192.168.0.1.
        return _is_ip(host)
    return len(host) <= _MAX_HOST_LENGTH and all(map(_LABEL.fullmatch, labels))


def _is_ip(host: str) -> bool:
    import ipaddress  # Not every command reads an address, and the import slows start-up.

    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    """For a numeric address, as a socket gives it."""
    return host.startswith("127.") or host == "::1"
