"""From bytes to lines of text."""

import codecs
import io
from collections.abc import Iterator

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import require
from efdm_jax.tables.formats.archives import Member

_LONGEST_LINE = 2**24


def text_blocks(member: Member, encoding: str, size: int, notes: list[str]) -> Iterator[str]:
    """Whole lines, about `size` bytes at a time. The first block that is not ASCII shows the encoding."""
    decoder, newlines, rest = None, io.IncrementalNewlineDecoder(None, translate=True), ""
    try:
        with member.open() as file:
            while raw := file.read(size):
                while (len(raw) % 4 or raw[-1] > 127) and (more := file.read(1)):  # so as to cut no character in two
                    raw += more
                if not decoder and (encoding or not raw.isascii()):
                    encoding = encoding or _encoding(member.name, raw, notes)
                    decoder = codecs.getincrementaldecoder(encoding)()
                text = rest + newlines.decode((decoder.decode(raw) if decoder else raw.decode()).removeprefix("\ufeff"))
                block, rest = text[: (end := text.rfind("\n") + 1)], text[end:]
                if len(rest) > max(_LONGEST_LINE, 2 * size):
                    raise EfdmError(f"{member.name} has a line of over {_LONGEST_LINE:,} characters. Is it a table?")
                yield from [block] * bool(block)
            yield from [rest] * bool(rest)
    except (LookupError, UnicodeError) as error:
        raise EfdmError(f"{member.name} cannot be read as {encoding}: {error}. Name another --encoding.") from error


def whole_text(member: Member, encoding: str = "") -> str:
    raw = member.whole()
    return "".join(text_blocks(Member(member.name, lambda: io.BytesIO(raw), len(raw)), encoding, len(raw) + 1, []))


def _encoding(source: str, raw: bytes, notes: list[str]) -> str:
    found = require("bs4", "beautifulsoup4").UnicodeDammit(raw, user_encodings=["utf-8", "windows-1252"])
    note = f"{source} was read as {found.original_encoding} (--encoding sets this)."
    notes += [note] * (note not in notes and not found.original_encoding.startswith("utf"))
    return found.original_encoding
