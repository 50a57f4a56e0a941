"""A sheet of a workbook, read as the CSV file that it would be saved as, with every digit kept."""

import csv
import io
from typing import Any

from casadi_fim.files.extras import import_extra
from casadi_fim.files.table.binary.arrays import cell_text
from casadi_fim.files.table.binary.sheet_sizes import check_extent, check_ods, check_xlsx_sheet
from casadi_fim.files.table.problems import NoSuchColumns, Unreadable, listed, notify, parsing, quietly
from casadi_fim.files.table.request import Request
from casadi_fim.files.table.table import Origin, Table
from casadi_fim.files.table.text.reader import read_text_table


def read_workbook(data: bytes, origin: Origin, request: Request) -> Table:
    """Unless the sheet is chosen, it is the first that has the wanted columns."""
    calamine = import_extra("python_calamine", "excel", "Reading a workbook")
    with parsing("a workbook"):
        check_ods(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = _chosen(book.sheet_names, request)
    problems = []
    for index, name in enumerate(names):
        sheet = Origin(f"{origin.name}, sheet {name!r}", origin.row_word)
        try:
            table = read_text_table(_as_csv(data, book, name, request), sheet, request)
        except Unreadable as problem:
            problems.append(Origin(f"sheet {name!r}", origin.row_word).at(problem.line, problem))
            if isinstance(problem, NoSuchColumns):
                continue
            raise Unreadable(problems[-1]) from None
        if later := [other for other in names[index + 1 :] if _has_columns(data, book, other, request)]:
            notify(f"{sheet.name} is read, but {listed(later)} could be meant too. Choose with sheet=.")
        return table
    raise Unreadable("\n".join(problems[:10]) or "the workbook has no sheets.")


def _chosen(names: list[str], request: Request) -> list[str]:
    if request.sheet is None:
        return names
    if request.sheet in names:
        return [str(request.sheet)]
    if isinstance(request.sheet, int) and 0 <= request.sheet < len(names):
        return [names[request.sheet]]
    raise Unreadable(f"there is no sheet {request.sheet!r}. The sheets are {listed(names)}; positions count from 0.")


def _has_columns(data: bytes, book: Any, name: str, request: Request) -> bool:
    try:
        with quietly():
            read_text_table(_as_csv(data, book, name, request, most_rows=100), Origin(name), request)
    except Unreadable:
        return False
    return True


def _as_csv(data: bytes, book: Any, name: str, request: Request, most_rows: int | None = None) -> str:
    with parsing("a workbook"):
        check_xlsx_sheet(data, name)
        sheet = book.get_sheet_by_name(name)
        check_extent(sheet.total_height + 1, sheet.total_width + 1)
        rows = sheet.to_python(skip_empty_area=False, nrows=most_rows) if sheet.height else []
    text = io.StringIO()
    cells = ([" ".join(cell_text(value, request.decimal).split()) for value in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()
