"""Text that people type, and names that are shown to them."""

import codecs

from p2pfountain.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# What mail, chat and word processors put round a pasted word. Square brackets may be part of an address.
WRAPPING = " \t\r\n\"'`<>(),;\xa0\u200b\ufeff\u2018\u2019\u201c\u201d\xab\xbb"


def decode_text(data: bytes, what: str) -> str:
    """The text of a file as any common editor saves it, with `\\n` line ends. `what` names it in errors."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"cannot read {printable(what)}: line {line} is not {encoding.upper()} text. Save it as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"cannot read {printable(what)}: it is not text. Give a plain text file.")
    # Files that were joined with `cat` have a mark at each seam, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-8 text has no zero bytes, while UTF-16 has one beside each ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if even + odd <= len(data) // 8:
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


def printable(name: str | bytes) -> str:
    """`name` with control characters and undecodable bytes escaped, safe for a terminal or a log."""
    text = name.decode("utf-8", "surrogateescape") if isinstance(name, bytes) else name
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def quoted(text: str | bytes) -> str:
    """Rejected input as a message shows it: escaped, in quotes, and cut to a line or so."""
    return f"'{printable(text[:120])}{'...' if len(text) > 120 else ''}'"


def cause_of(error: OSError) -> str:
    """Return the system's message for `error`, in lower case for the middle of a sentence."""
    words = error.strerror or str(error)
    return printable(words[:1].lower() + words[1:])
