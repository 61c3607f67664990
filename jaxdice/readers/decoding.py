"""From a file to text, in whatever encoding it was saved."""

import codecs
import gzip
import io
import os
import unicodedata
import zlib

from jaxdice.core import limits
from jaxdice.core.errors import InputError

PathLike = str | os.PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: PathLike, limit: int = limits.FILE_BYTES) -> bytes:
    """The contents, unzipped if they are gzip."""
    fix = "Check that this is the right file, or cut it down."
    try:
        limits.check_limit(f"Bytes in {path}", os.stat(path).st_size, limit, fix)
        with open(path, "rb") as file:
            data = file.read(limit + 1)
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and the file.") from None
    limits.check_limit(f"Bytes in {path}", len(data), limit, fix)
    return data


def read_text(path: PathLike, limit: int = limits.FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, path: PathLike) -> str:
    """With plain newlines and composed accents, so that equal names compare equal."""
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeError:
        text = "\0"
    text = text.rstrip("\x1a")  # the DOS end-of-file mark
    if "\0" in text:
        raise InputError(f"{path} is not text, or is damaged. Save it again as UTF-8.")
    text = (
        text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )
    return unicodedata.normalize("NFC", text)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # Western text has its few accents one at a time, which is too little for a detector to go on.
    is_high = bytes(byte >> 7 for byte in data[:200_000])
    if b"\1\1\1" not in is_high and not set(data) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
        return "cp1252"
    import charset_normalizer

    guess = charset_normalizer.from_bytes(data[:200_000]).best()
    return guess.encoding if guess else "latin-1"
