"""From bytes to text, in any encoding and with any line ends."""

import codecs
import io
import re
from collections.abc import Iterator

from efdm_jax.errors import EfdmError
from efdm_jax.tables.formats.archives import Member

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Five bytes have no meaning in that code page; they keep their number, so that labels stay distinct.
_WINDOWS = {chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_LONGEST_LINE = 2**24


def text_blocks(member: Member, encoding: str, size: int, notes: list[str]) -> Iterator[str]:
    """Whole lines, about `size` characters at a time. A byte-order mark wins over `encoding`."""
    marked = _marked_encoding(member.start(4096))
    errors = "strict" if encoding else "surrogateescape"
    note = f"{member.name} is not all UTF-8; the rest was read as Windows-1252 (--encoding sets this)."
    try:
        with member.open() as file:
            stream = io.TextIOWrapper(file, marked or encoding or "utf-8", errors)
            while block := stream.read(size):
                block += (rest := stream.readline(_LONGEST_LINE))
                if len(rest) == _LONGEST_LINE:
                    raise EfdmError(f"{member.name} has a line of over {_LONGEST_LINE:,} characters. Is it a table?")
                try:
                    block.encode()  # much faster than a search for the stray bytes
                except UnicodeEncodeError:
                    block = _STRAY_BYTE.sub(lambda match: _WINDOWS[match[0]], block)
                    notes += [] if note in notes else [note]
                yield block
    except LookupError as error:
        raise EfdmError(f"There is no encoding {encoding!r}. Try cp1252, cp1251, cp932 or gbk.") from error
    except UnicodeError as error:
        raise EfdmError(f"{member.name} is not in the encoding {marked or encoding}: {error}.") from error


def whole_text(member: Member, encoding: str = "") -> str:
    raw = member.whole()
    plain = Member(member.name, lambda: io.BytesIO(raw), len(raw))
    return "".join(text_blocks(plain, encoding, len(raw) + 1, []))


def _marked_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):  # digits in UTF-16 are half zeros
        return "utf-16-be" if even > odd else "utf-16-le"
    return ""
