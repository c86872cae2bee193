"""From bytes to text."""

import codecs
import io
import re
from collections.abc import Iterator

from dcr_lightning._io.source import Source

MAX_LINE = 2**27

_BLOCK = 2**20
_MARKS = (  # The mark of UTF-32 starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[ƒ„†‡ˆ‰‹›˜Ÿ¤¥¦¨¬¯¸¹¼¾¿£³][A-Za-zÀ-ÿ]|[ÂÃÄÅ][\xa0-\xbf\u0152-\u2122]|â€"
)


def open_text(source: Source) -> io.TextIOWrapper:
    """The file as text, with every kind of line end turned into a newline."""
    encoding = _detect(source)
    return io.TextIOWrapper(source.open(), encoding)


def _detect(source: Source) -> str:
    stated = _marked(source.start) or source.dialect.encoding or _unmarked_utf16(source.start)
    line = _first_fault(source, stated or "utf-8")
    if line is None:
        return stated or "utf-8"
    remedy = "save it as UTF-8, or name its encoding (--encoding), such as cp1250 or cp1251"
    if stated or _first_fault(source, "cp1252", _NOT_WESTERN):
        raise source.error(f"this is not {stated or 'UTF-8'} text; {remedy}", line)
    source.warn(f"this is not UTF-8, and is read as Windows-1252; if that is wrong, {remedy}", line)
    return "cp1252"


def _marked(start: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _first_fault(
    source: Source, encoding: str, unlikely: re.Pattern[str] | None = None
) -> int | None:
    """The first line that is not text in this encoding. Memory is bounded, whatever the file."""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    line, length = 1, 0
    for block in _blocks(source):
        text = decoder.decode(block, final=not block)
        if "\0" in text:
            raise source.error(
                "this is not a text file; save it as CSV, or name it by its format: .xlsx, "
                ".npy, .npz or .mat"
            )
        fault = text.find("\ufffd")
        if fault < 0 and unlikely and (match := unlikely.search(text)):
            fault = match.start()
        if fault >= 0:
            return line + text.count("\n", 0, fault)
        line += text.count("\n")
        length = 0 if "\n" in text or "\r" in text else length + len(text)
        if length > MAX_LINE:
            raise source.error(f"the limit for a line is {MAX_LINE:,} characters", line)
    return None


def _blocks(source: Source) -> Iterator[bytes]:
    with source.open() as stream, source.parsing("gzip"):
        while block := stream.read(_BLOCK):
            yield block
    yield b""
