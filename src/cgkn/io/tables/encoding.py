"""The bytes of a text table become plain text with one kind of line end."""

import codecs
import logging
import re
from pathlib import Path

from cgkn.errors import CGKNError
from cgkn.io.options import ReadOptions

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " "}
UNDECODED = re.compile("[\udc80-\udcff]")
_log = logging.getLogger("cgkn")


def _decode(raw: bytes, encoding: str | None) -> str:
    """Bytes that are not UTF-8 are kept as surrogates: in a comment they do no harm."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), encoding)
    head = raw[:400]
    if encoding is None and max(head[::2].count(0), head[1::2].count(0)) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise CGKNError(f"The text is not {encoding} ({error}). Name its --encoding.") from None


def _plain_text(raw: bytes, options: ReadOptions) -> str:
    text = _decode(raw, options.encoding)
    if options.usual("encoding") and UNDECODED.search(text):
        text = _decode(raw, options.usual("encoding"))
    if options.expected.feed:  # A power cut leaves zeros where a line was being written.
        text = re.sub("\0+", "\0\n", text.rstrip("\0"))
        return re.sub(r"(?m)^.*\0$", "", text) if "\0" in text else text
    if "\0" in (text := text.rstrip("\0")):
        raise CGKNError("This is neither NetCDF nor a text table. Save it as CSV, .xlsx or NetCDF.")
    return text


def tidied(text: str) -> str:
    for character, plain in _INVISIBLE.items():
        text = text.replace(character, plain)
    if "\r" in text:
        lone_returns_end_lines = text.count("\r") - text.count("\r\n") > text.count("\n")
        text = text.replace("\r\n", "\n").replace("\r", "\n" if lone_returns_end_lines else " ")
    return text


def read_text(path: Path, options: ReadOptions) -> str:
    text = tidied(_plain_text(path.read_bytes(), options))
    return _whole_lines(text, path) if options.expected.feed else text


def _whole_lines(text: str, path: Path) -> str:
    """A last line without its end may have been cut anywhere, even within a number."""
    whole, line_end, rest = text.rpartition("\n")
    if rest.strip():
        _log.warning("%s: the last line has no line end yet, so it waits for the next call.", path)
    return whole + line_end
