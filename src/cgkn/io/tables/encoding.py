"""The bytes of a text table become plain text with one kind of line end."""

import bz2
import codecs
import gzip
import logging
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from cgkn.errors import CGKNError
from cgkn.io.grids.netcdf import SIGNATURES
from cgkn.io.options import ReadOptions

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_INVISIBLE = {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " "}
_JSON = re.compile(r'[\s\[]*\{\s*"[^"]*"\s*:')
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
    if raw.startswith(SIGNATURES):
        raise CGKNError("This is compressed NetCDF. Uncompress it first.")
    text = _decode(raw, options.encoding)
    if _JSON.match(text):
        raise CGKNError("This is JSON. Fetch or save the table as CSV or NetCDF.")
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


def only_member(path: Path) -> str | None:
    """Name the file in a zip archive that has just one."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    return names[0] if len(names) == 1 else None


def _uncompressed(path: Path) -> bytes:
    raw = path.read_bytes()
    try:
        if raw.startswith(b"PK") and (member := only_member(path)):
            with zipfile.ZipFile(path) as archive:
                return archive.read(member)
        return next((undo(raw) for mark, undo in _COMPRESSED.items() if raw.startswith(mark)), raw)
    except (
        EOFError,
        OSError,
        ValueError,
        RuntimeError,
        lzma.LZMAError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise CGKNError(f"It cannot be uncompressed ({error}). Fetch it again.") from None


def read_text(path: Path, options: ReadOptions) -> str:
    text = tidied(_plain_text(_uncompressed(path), options))
    return _whole_lines(text, path) if options.expected.feed else text


def _whole_lines(text: str, path: Path) -> str:
    """A last line without its end may have been cut anywhere, even within a number."""
    whole, line_end, rest = text.rpartition("\n")
    if rest.strip():
        _log.warning("%s: the last line has no line end yet, so it waits for the next call.", path)
    return whole + line_end
