"""From a file to text, in whatever encoding it was saved."""

import codecs
import csv
import gzip
import io
import math
import os
import unicodedata
import zipfile
import zlib

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown, suggestion

PathLike = str | os.PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NPY = b"\x93NUMPY"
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


def read_sheets(path: PathLike) -> dict[str, str]:
    """The text of a file, or of each sheet of a workbook, by name. An array or a sheet comes as
    tab-separated text. "book.xlsx:Ties" names one sheet."""
    file, colon, wanted = str(path).rpartition(":")
    is_named = bool(colon) and not os.path.exists(path) and os.path.isfile(file)
    data = read_bytes(file if is_named else path)
    if data.startswith(NPY):
        array = read_npy(data, path)
        limits.check_limit(f"Values in {path}", array.size, limits.TABLE_CELLS, "Fit a part of it.")
        if array.ndim > 2:
            raise InputError(f"{path} has {array.ndim} axes. Save one matrix.")
        return {"": _as_text(np.atleast_2d(array).tolist())}
    if not data.startswith(_WORKBOOKS):
        return {"": decode(data, path)}
    sheets = _workbook(data, path)
    if is_named and wanted not in sheets:
        raise InputError(f"{file} has no sheet {shown(wanted)}. {suggestion(wanted, sheets)}")
    return {wanted: sheets[wanted]} if is_named else sheets


def read_sheet(path: PathLike) -> str:
    sheets = read_sheets(path)
    if len(sheets) > 1:
        raise InputError(
            f"{path} has the sheets {', '.join(map(shown, sheets))}. Name one after a colon, as in "
            f"{shown(f'{path}:{next(iter(sheets))}', 200)}."
        )
    return next(iter(sheets.values()))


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


def _workbook(data: bytes, path: PathLike) -> dict[str, str]:
    from python_calamine import CalamineWorkbook

    try:
        if data.startswith(_WORKBOOKS[0]):
            unzipped = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).filelist)
            limits.check_limit(f"Bytes in {path}", unzipped, limits.FILE_BYTES, "Cut it down.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except InputError:
        raise
    except Exception as error:  # an archive of anything else fails in many ways
        raise InputError(
            f"{path} cannot be read as a workbook: {shown(error, 200)}. Save the sheet as CSV."
        ) from None
    return {name: _as_text(rows) for name, rows in sheets.items() if rows} or {"": ""}


def _as_text(rows: list[list]) -> str:
    text = io.StringIO()
    cells = (
        [int(x) if isinstance(x, float) and x.is_integer() else x for x in row] for row in rows
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(cells)
    return unicodedata.normalize("NFC", "sep=\t\n" + text.getvalue())


def decode(data: bytes, path: PathLike) -> str:
    """With plain newlines and composed accents, so that equal names compare equal."""
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, where text is needed.")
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
