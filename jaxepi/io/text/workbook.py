"""The cells of an Excel sheet, as text."""

import datetime
import re
import warnings
import zipfile
from io import BytesIO
from typing import Any

from ... import limits
from ...errors import InputError, listing, unknown, warn
from .files import option
from .layout import Row

_LONGEST_SHEET_NAME = 31  # Excel allows no more.
_MOST_CELLS = 30_000_000


def read_sheet(data: bytes, sheet: str | None) -> tuple[list[Row], datetime.date]:
    """The rows that hold anything, padded to one width, and the date that it counts days from."""
    import openpyxl  # It is slow to import, and few files need it.

    try:
        archive = zipfile.ZipFile(BytesIO(data))
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check("unpacked bytes", unpacked, limits.UNPACKED_BYTES, "Save one sheet as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet)
            rows = _rows(chosen)
            if _has_formulas(archive):
                written = openpyxl.load_workbook(BytesIO(data), read_only=True)
                _check_calculated(chosen, written[chosen.title])
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InputError(f"the workbook cannot be read ({error!r:.200}). Save it again.") from None
    if not rows:
        raise InputError("the sheet is empty. Choose another.")
    width = max(len(row.cells) for row in rows)
    limits.check("cells", width * len(rows), _MOST_CELLS, "Clear stray cells, or save as CSV.")
    margin = min(next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
    padded = [Row(line, (cells + [""] * width)[margin:width]) for line, cells in rows]
    return padded, book.epoch.date()


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _check_calculated(values: Any, written: Any) -> None:
    """A script that writes formulas leaves their values out, or else puts 0 for them all."""
    written.reset_dimensions()
    results = {
        formula.coordinate: value.value
        for rows in zip(values.iter_rows(), written.iter_rows(), strict=False)
        for value, formula in zip(*rows, strict=False)
        if formula.data_type == "f" and value.data_type == "n"
    }
    remedy = "Open the workbook in a spreadsheet, and save it."
    if missing := [cell for cell, value in results.items() if value is None]:
        raise InputError(f"the formula in cell {missing[0]} was never calculated. {remedy}")
    if len(results) > 1 and not any(results.values()):
        warn(
            f"Every formula gives 0, as in cell {min(results)}, and may never have been "
            f"calculated. {remedy}"
        )


def _choose(sheets: list[Any], wanted: str | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == wanted.strip()[:_LONGEST_SHEET_NAME].casefold():
                return sheet
        raise InputError(unknown("sheet", wanted, names))
    filled = [sheet for sheet in sheets if _rows(sheet, most=1)] or sheets
    if len(filled) > 1:
        remedy = option("sheet", f'"{names[-1]}"')
        raise InputError(f"the workbook has the sheets {listing(names)}. Choose one with {remedy}.")
    return filled[0]


def _rows(sheet: Any, most: int | None = None) -> list[Row]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    rows: list[Row] = []
    count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += max(len(values), 10)  # Even an empty row takes time.
        limits.check("cells or more", count, _MOST_CELLS, "Clear stray cells, or save as CSV.")
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
        if len(rows) == most:
            break
    return rows


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return re.sub(r"T00:00:00$", "", value.isoformat())
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).strip()
