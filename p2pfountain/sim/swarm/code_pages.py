"""The texts that a file may hold if it is in a legacy code page, which nothing in the file names."""

import codecs
import re
from collections.abc import Iterator

from p2pfountain.formats.text import decode_text

# Those in which Windows, DOS, classic Mac OS and Unix save a sheet. cp437 decodes any bytes.
_CODE_PAGES = (
    "cp1252", "cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1251", "cp1250", "cp1253", "cp1254",
    "cp1255", "cp1256", "cp1257", "cp1258", "cp874", "cp850", "cp852", "cp866", "cp437", "mac_roman",
    "koi8_r", "iso8859_2",
)  # fmt: skip
WIDE = "\u2e80-\ud7ff\uf900-\ufaff\uff00-\uffef"  # Chinese, Japanese and Korean, as a character class


def is_legacy(data: bytes) -> bool:
    """Whether `data` is neither UTF-8 nor marked as Unicode. UTF-16 with no mark has zero bytes."""
    if b"\0" in data or data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return False
    try:
        data.decode()
    except UnicodeDecodeError:
        return True
    return False


def decodings(data: bytes, what: str) -> Iterator[tuple[str, str]]:
    """Yield each code page in which `data` is valid, with the text. `what` names the file in errors."""
    for code_page in _CODE_PAGES:
        try:
            text = data.decode(code_page)
        except UnicodeDecodeError:
            continue
        yield code_page, decode_text(text.encode(), what)


def outline(text: str) -> str:
    """`text` with one placeholder for each run of wide characters, and another for other non-ASCII ones."""
    return re.sub(f"[^\0-\x7f{WIDE}]+", "\x80", re.sub(f"[{WIDE}]+", "\u4e00", text))
