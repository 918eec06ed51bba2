"""A CSV, TSV or xlsx file as numbered rows of cells."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from dualfolio.data.dates import looks_like_date
from dualfolio.errors import InputError
from dualfolio.support import checks


class Row(NamedTuple):
    line: int
    cells: list[Any]
    """Trimmed text, or a float from a spreadsheet."""

    def at(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""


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


def dated(rows: list[Row]) -> int:
    return sum(any(map(looks_like_date, row.cells[:8] + row.cells[-1:])) for row in rows if len(row.cells) > 1)


def split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} can't be read as CSV: {error}") from None


def text_rows(text: str) -> list[Row]:
    """A tie goes to the rarer delimiter, since commas also occur in numbers. Spaces are the last resort."""
    sample = "".join(re.findall(r"[^\r\n]+[\r\n]*", text[:2_000_000])[:100])

    def score(delimiter: str) -> tuple[int, bool]:
        rows = split(sample, delimiter)
        return dated(rows), sum(len(row.cells) > 1 for row in rows) > len(rows) / 2

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    most = max(count for count, _ in scores.values())
    if not most:
        if undated := [delimiter for delimiter, (_, splits) in scores.items() if splits]:
            return split(text, undated[0])
        return [Row(line, words.split()) for line, words in enumerate(text.splitlines(), 1)]
    return split(text, max((key for key in scores if scores[key][0] > 0.8 * most), key=lambda key: scores[key][1]))


def sheet_cell(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def workbook_rows(data: bytes, sheet: Any) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > checks.MAX_FILE_BYTES:
                raise InputError(f"the workbook unpacks to more than the limit of {checks.MAX_FILE_BYTES:,} bytes")
            sheets = {}
            for page in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()
                rows = [Row(i, list(map(sheet_cell, cells))) for i, cells in enumerate(page.values, 1)]
                width = max((len(row.cells) for row in rows), default=0)
                sheets[page.title] = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"it is not a readable xlsx workbook ({type(error).__name__})") from None
    if sheet is not None:
        return sheets[checks.choice("market.sheet", str(sheet), sheets)]
    with_dates = [title for title, rows in sheets.items() if dated(rows[:100]) > 2]
    if len(with_dates) > 1:
        raise InputError(f"several sheets hold dates: {', '.join(with_dates)}. Choose one with market.sheet.")
    return sheets[with_dates[0]] if with_dates else max(sheets.values(), key=len, default=[])


def file_rows(path: Path, sheet: Any, notes: list[str]) -> list[Row]:
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is not a file")
        if path.stat().st_size > checks.MAX_FILE_BYTES:
            raise InputError(f"it is larger than the limit of {checks.MAX_FILE_BYTES:,} bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(str(error.strerror).lower()) from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return workbook_rows(data, sheet) if data.startswith(b"PK\x03\x04") else text_rows(decode(data, notes))


def read_rows(source: Any, sheet: Any, notes: list[str]) -> list[Row]:
    """The rows that are not empty, of a Path or of a pandas table."""
    rows = file_rows(source, sheet, notes) if isinstance(source, Path) else split(source.to_csv(), ",")
    return [row for row in rows if any(cell != "" for cell in row.cells)]
