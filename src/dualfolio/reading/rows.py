"""A file as sheets of numbered rows: text, a workbook, or either of those packed."""

import codecs
import contextlib
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from dualfolio.errors import InputError
from dualfolio.reading.cells import Row, refuse_wide_rows
from dualfolio.reading.dates import looks_like_date
from dualfolio.reading.numbers import is_number
from dualfolio.reading.workbooks import workbook_sheets
from dualfolio.support import storage
from dualfolio.validation import checks

IsKey = Callable[[Any], bool]
"""Whether a cell could be what the table's rows go by, such as a date or an age."""


def decode(data: bytes, notes: list[str]) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data[:400].count(0) > len(data[:400]) / 4:
        encodings = ["utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
            continue
        if encoding == "cp1252":
            notes.append(
                "The file is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8."
            )
        return text
    raise InputError(f"line {line} is not text in UTF-8, UTF-16 or Windows-1252")


def keyed_rows(rows: list[Row], is_key: IsKey) -> int:
    return sum(any(map(is_key, row.cells[:8] + row.cells[-1:])) for row in rows if len(row.cells) > 1)


def split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} can't be read as CSV: {error}") from None


def spaced_rows(text: str, is_key: IsKey) -> list[Row]:
    """Split at spaces. Text that an empty line sets apart above the header is a title, and stays whole."""
    rows = [Row(line, words.split()) for line, words in enumerate(text.splitlines(), 1)]
    first = next((index for index, row in enumerate(rows) if keyed_rows([row], is_key) and is_number(row.cells[-1])), 0)
    header = max((index for index in range(first) if rows[index].cells), default=0)
    titles = max((index for index in range(header) if not rows[index].cells), default=0)
    return [Row(line, [" ".join(cells)]) for line, cells in rows[:titles]] + rows[titles:]


def text_rows(text: str, is_key: IsKey) -> list[Row]:
    """A tie goes to the rarer delimiter, since commas also occur in numbers. Spaces are the last resort."""
    sample = "".join(re.findall(r"[^\r\n]+[\r\n]*", text[:2_000_000])[:100])

    def score(delimiter: str) -> tuple[int, bool]:
        # A line that the wrong delimiter leaves whole may be longer than any cell can be.
        rows = split(sample, delimiter) if delimiter in sample else []
        return keyed_rows(rows, is_key), sum(len(row.cells) > 1 for row in rows) > len(rows) / 2

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    most = max(count for count, _ in scores.values())
    if most:
        delimiter = max((key for key in scores if scores[key][0] > 0.8 * most), key=lambda key: scores[key][1])
    else:
        delimiter = next((key for key, (_, splits) in scores.items() if splits), "")
    refuse_wide_rows(split(sample, delimiter) if delimiter else spaced_rows(sample, is_key))
    return split(text, delimiter) if delimiter else spaced_rows(text, is_key)


def refuse_size(size: int) -> None:
    if size > checks.MAX_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {checks.MAX_FILE_BYTES:,} bytes, or unpacks to more")


def unzipped(data: bytes, notes: list[str]) -> bytes:
    """The one file in a zip archive. A workbook is an archive too, and is left whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        refuse_size(sum(member.file_size for member in archive.infolist()))
        if "[Content_Types].xml" in archive.namelist():
            return data
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
        if len(names) != 1:
            raise InputError(f"the archive must hold one file, and holds {', '.join(names[:20]) or 'none'}. Unpack it.")
        notes.append(f"Read {names[0]} from the archive.")
        return archive.read(names[0])


def unpacked(data: bytes, notes: list[str]) -> bytes:
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(checks.MAX_FILE_BYTES + 1)
            refuse_size(len(data))
        for _ in range(2):  # The second time finds the size of a workbook that was in an archive.
            data = unzipped(data, notes) if data.startswith(b"PK\x03\x04") else data
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise InputError(f"it is not a readable xlsx workbook or archive ({type(error).__name__})") from None
    return data


def read_sheets(path: Path, sheet: Any, key: str, is_key: IsKey, notes: list[str]) -> dict[str, list[Row]]:
    """The rows that are not empty, by sheet. Text is one sheet with no title. The user chooses a `sheet` by `key`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is not a file")
        refuse_size(path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(str(error.strerror).lower()) from None
    data = unpacked(data, notes)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = workbook_sheets(data, sheet, key)
    else:
        sheets = {"": text_rows(decode(data, notes), is_key)}
    return {title: [row for row in rows if any(cell != "" for cell in row.cells)] for title, rows in sheets.items()}


def dated_rows(path: Path, sheet: Any, key: str, notes: list[str]) -> list[Row]:
    """The rows of the chosen sheet, or else of the only one that holds dates."""
    sheets = read_sheets(path, sheet, key, looks_like_date, notes)
    with_dates = [title for title, rows in sheets.items() if keyed_rows(rows[:100], looks_like_date) > 2]
    if len(with_dates) > 1:
        raise InputError(f"several sheets hold dates: {', '.join(with_dates)}. Choose one with {key}.")
    rows = sheets[with_dates[0]] if with_dates else max(sheets.values(), key=len, default=[])
    refuse_wide_rows(rows)
    return rows


@contextlib.contextmanager
def opened(key: str, path: Any) -> Iterator[Any]:
    """The Path or the pandas table that `path` stands for. Errors within name it."""
    if not isinstance(path, str | os.PathLike | pd.DataFrame | pd.Series):
        raise InputError(f"{key} must be the path of a file, not {path!r:.60}")
    source = storage.locate(path) if isinstance(path, str | os.PathLike) else path
    try:
        yield source
    except InputError as error:
        raise InputError(f"{key}, {source if isinstance(source, Path) else 'the table'}: {error}") from None
