"""Finds the encoding of a delimited file."""

import codecs
import re

from jaguar._base.warn import warn_caller

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PARQUET_MAGIC = b"PAR1"
_EXAMINED_BYTES = 1 << 16


def unicode_encoding(head: bytes) -> str:
    """By its mark, or by the zero bytes that UTF-16 gives most letters."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = (head[first:_EXAMINED_BYTES:2] for first in (0, 1))
    if 4 * max(even.count(0), odd.count(0)) > len(even):
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return "utf-8"


def as_utf8(content: bytes, encoding: str | None, name: str) -> bytes:
    """Without a byte-order mark. An encoding that had to be guessed gets a warning."""
    if encoding is None and content.isascii() and b"\0" not in content:
        return content
    tried = encoding or unicode_encoding(content)
    try:
        text = content.decode(tried)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known; try a name such as cp1252") from None
    except UnicodeDecodeError as error:
        if encoding is not None or tried != "utf-8":
            raise ValueError(f"{name} is not {tried} at byte {error.start:,}; set --encoding") from None
        text = _guessed(content, error.start, name)
    if (at := text.rstrip("\0").find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise ValueError(f"{name}, line {line:,} has a zero byte, so it is no Parquet, CSV or TSV file")
    return text.lstrip("\ufeff").rstrip("\0\x1a").encode()


def _guessed(content: bytes, first: int, name: str) -> str:
    from charset_normalizer import from_bytes

    if b"\0" in content:  # which the caller reports
        return content.decode("latin-1")
    cells = re.findall(rb'[^,;\t\r\n"]*[\x80-\xff][^,;\t\r\n"]*', content[max(first - 64, 0) :][: 1 << 20])
    words = b" ".join(dict.fromkeys(cells))
    # A few words do not tell the Latin encodings apart, so the commonest is taken unless most letters
    # are outside ASCII, as they are in other scripts.
    is_latin = 2 * len(re.findall(rb"[\x80-\xff]{3}", words)) < len({*cells})
    best = None if is_latin else from_bytes(words).best()
    encoding = "cp1252" if best is None else best.encoding
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        line = content.count(b"\n", 0, first) + 1
        raise ValueError(f"{name}, line {line:,} is not UTF-8; give the encoding with --encoding") from None
    example = cells[0].decode(encoding, "replace")[:40]
    warn_caller(f"{name} is not UTF-8, and was read as {encoding}; if {example!r} is wrong, set --encoding")
    return text
