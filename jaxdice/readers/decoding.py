"""From a file to text, in whatever encoding it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import sys
import unicodedata
import zlib
from typing import Any

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PathLike = str | os.PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh\d1AY": bz2,
    rb"\xfd7zXZ": lzma,
    rb"\x28\xb5\x2f\xfd": zstd,
}
NPY = b"\x93NUMPY"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Formats that are not read, by their first bytes, each with a way to CSV.
_FOREIGN = (
    (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01", "a Stata file", "Stata's export delimited"),
    (rb"\$FL[23]@", "an SPSS file", "SPSS's Save As"),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*", "a SAS file", "SAS's PROC EXPORT"),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", "MATLAB's writematrix"),
    (rb"PAR1\x15", "a Parquet file", "pandas"),
    (rb"ARROW1\x00", "a Feather file", "pandas"),
    (rb"\x89HDF", "an HDF5 file", "the program that wrote it"),
    (rb"SQLite format 3\x00", "an SQLite database", "sqlite3"),
    (rb"\x80[\x02-\x05]", "a Python pickle", "the program that wrote it"),
)


def read_bytes(path: PathLike, limit: int = limits.FILE_BYTES) -> bytes:
    """The contents, unpacked if they are compressed by gzip, bzip2, xz or zstd."""
    fix = "Check that this is the right file, or cut it down."
    try:
        limits.check_limit(f"Bytes in {path}", os.stat(path).st_size, limit, fix)
        with open(path, "rb") as file:
            data = file.read(limit + 1)
        data = _unpacked(data, limit + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and the file.") from None
    limits.check_limit(f"Bytes in {path}", len(data), limit, fix)
    return data


def _unpacked(data: bytes, most: int) -> bytes:
    for mark, library in _PACKED.items():
        if re.match(mark, data):
            with library.open(io.BytesIO(data)) as file:
                return file.read(most)
    return data


def read_text(path: PathLike, limit: int = limits.FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), path)


def read_npy(data: bytes, path: PathLike) -> np.ndarray:
    reader = np.lib.format
    try:
        stream = io.BytesIO(data)
        is_first = reader.read_magic(stream) == (1, 0)
        read_header = reader.read_array_header_1_0 if is_first else reader.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize > len(data):
            raise ValueError("it is cut short, or does not hold real numbers")
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"{path} cannot be read as .npy: {shown(error, 200)}. Save it again."
        ) from None


def decode(data: bytes, path: PathLike) -> str:
    """With plain newlines and composed accents, so that equal names compare equal."""
    if data.startswith(WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, where text is needed.")
    for mark, kind, tool in _FOREIGN:
        if re.match(mark, data):
            raise InputError(f"{path} is {kind}, which is not read. Save it as CSV with {tool}.")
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
