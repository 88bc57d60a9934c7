"""Tables as CSV and Excel files in which text stays text."""

from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from pfleak.files import replacing, write_text
from pfleak.records.names import escaped

_MOST_EXCEL_ROWS = 2**20 - 1
_COLUMN_WIDTH = 20


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        safe[name] = table[name].astype(object).map(_csv_cell)
    write_text(path, safe.to_csv(index=False, float_format="%.12g", lineterminator="\n"))


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write a sheet per table, continued on further sheets if it is too long for one."""
    from xlsxwriter import Workbook

    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with replacing(path) as draft, draft.open("wb") as stream, Workbook(stream, options) as book:
        bold = book.add_format({"bold": True})
        formats = {
            kind: book.add_format({"num_format": pattern})
            for kind, pattern in ((datetime, "yyyy-mm-dd hh:mm:ss"), (date, "yyyy-mm-dd"))
        }
        for name, table in tables.items():
            for part, first in enumerate(range(0, max(len(table), 1), _MOST_EXCEL_ROWS), 1):
                sheet = book.add_worksheet(name if part == 1 else f"{name} {part}")
                sheet.write_row(0, 0, table.columns, bold)
                sheet.set_column(0, len(table.columns) - 1, _COLUMN_WIDTH)
                sheet.freeze_panes(1, 0)
                rows = table.iloc[first : first + _MOST_EXCEL_ROWS].itertuples(index=False)
                for row, values in enumerate(rows, 1):
                    for column, value in enumerate(values):
                        _write_cell(sheet, row, column, value, formats)


def _csv_cell(value: Any) -> Any:
    if value is pd.NaT:
        return None
    if isinstance(value, datetime):
        return value.isoformat(" ", "milliseconds")
    if isinstance(value, str):
        return escaped(" ".join(value.splitlines()))
    return value


def _write_cell(sheet: Any, row: int, column: int, value: Any, formats: Mapping[Any, Any]) -> None:
    if pd.isna(value):
        return
    if isinstance(value, str):
        # `write` would take "{=…}" for a formula whatever its options.
        sheet.write_string(row, column, value)
    elif isinstance(value, datetime):
        # Excel knows no zones, so it gets the wall clock.
        sheet.write_datetime(row, column, value.replace(tzinfo=None), formats[datetime])
    elif isinstance(value, date):
        sheet.write_datetime(row, column, value, formats[date])
    else:
        sheet.write(row, column, value)
