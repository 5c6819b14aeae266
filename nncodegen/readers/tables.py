"""Matrices from CSV files. Where a file can be read in two ways and both fit, that is never left unsaid."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers.files import read_text
from nncodegen.readers.sizes import MOST_ENTRIES, MOST_STATE_ROWS, check_size
from nncodegen.readers.spelling import Rows, is_number, numbers_in

Fits = Callable[[Array], bool]
"""Says whether a table could be the matrix that is expected."""

MOST_LINES, MOST_CHARACTERS, CELLS_PER_NUMBER = 2 * MOST_STATE_ROWS, 64 * MOST_ENTRIES, 3
"""These leave room for titles, labels, padding and decimal commas."""
_COMMENT = re.compile(r"#(?![A-Z/]+0?[!?]|N/A)")  # a spreadsheet's error, such as #N/A, is none
_FILLED_LINE = re.compile(rf'^[ \t,;"]*+(?!{_COMMENT.pattern}).+', re.MULTILINE)
_INDEX_TITLES = ("", "id", "index", "row", "unnamed: 0")
_STARTS_AS_NUMBER = re.compile(r"[-+–(\[=$]*[.,]?\d|#[A-Z/]+0?[!?]|#N/A")
_MISSING = ("-", "?", "n/a", "na", "none", "null")
_SPLIT_NUMBER = re.compile(r"\d[, ](0\d+(?![.\d])|0\d\d\.)")
"""No number is written with leading zeros, so what precedes them is no separator."""


def _lines(path: Path) -> tuple[dict[int, str], str | None]:
    """The lines with content, by number, and the separator if the file declares one. Reading stops at too many."""
    text = read_text(path).replace("\u2212", "-")
    declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    lines, number, place, length = dict[int, str](), 1, 0, 0
    for found in _FILLED_LINE.finditer(text):
        number, place = number + text.count("\n", place, found.start()), found.start()
        line = _COMMENT.split(found[0], maxsplit=1)[0]
        length += len(line)
        if len(lines) >= MOST_LINES or length > MOST_CHARACTERS:
            cause = f"a matrix has at most {MOST_STATE_ROWS:,} rows and {MOST_ENTRIES:,} numbers"
            raise InputError(f"line {number}", f"the table is too large: {cause}")
        if not (declared and number == 1):
            lines[number] = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3}\b)", "'", line).replace("\xa0", " ")
    lines = {number: line for number, line in lines.items() if line.strip(' \t,;"')}
    cells = sum(line.count(mark) for line in lines.values() for mark in ",;\t")
    check_size(
        "",
        max(cells, sum(len(line.split()) for line in lines.values())) // CELLS_PER_NUMBER,
        MOST_ENTRIES,
        "numbers or more",
    )
    return lines, declared[1] if declared else None


def _cells(line: str, separator: str) -> list[str]:
    cells = [
        cell.strip(" \t\"'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_title(cells: list[str]) -> bool:
    """A row of damaged or missing numbers is not one."""
    filled = [cell for cell in cells if cell]
    spoilt = [cell.lower() in _MISSING or _STARTS_AS_NUMBER.match(cell) for cell in filled]
    return not any(map(is_number, filled)) and not (filled and all(spoilt))


def _counts(cells: list[str], start: int = 0) -> bool:
    return cells == [str(start + i) for i in range(len(cells))]


def _titles_and_rows(lines: dict[int, str], separator: str) -> tuple[list[str], Rows]:
    """The last line of titles, and the rows below it without the labels at their left."""
    rows, titles = {number: _cells(line, separator) for number, line in lines.items()}, list[str]()
    for number, cells in list(rows.items()):
        indexed = (
            cells[:1] == [""]
            and _counts(cells[1:])
            and all(each[:1] != [""] for each in list(rows.values())[1:])
        )
        if not (_is_title(cells) or (indexed and len(rows) > 1)):
            break
        titles = rows.pop(number)
    empty = min((next((i for i, cell in enumerate(cells) if cell), 0) for cells in rows.values()), default=0)
    titles, rows = titles[empty:], {number: cells[empty:] for number, cells in rows.items()}
    firsts = [cells[0] if cells else "" for cells in rows.values()]
    named = all(first[:1].isalpha() and not is_number(first) for first in firsts)
    if (
        rows
        and not named
        and len(titles) == len(next(iter(rows.values()))) > 1
        and titles[0].lower() in _INDEX_TITLES
    ):
        named = _counts(firsts) or _counts(firsts, 1)
        if not named:
            cause = (
                f"{firsts[0]!r:.40} may be a row's label; remove that column, or give it a title of its own"
            )
            raise InputError(f"line {next(iter(rows))}", cause)
    return (titles[1:], {number: cells[1:] for number, cells in rows.items()}) if named else (titles, rows)


def _separator(lines: dict[int, str]) -> str:
    """The first that stands between two cells of a row with a number."""
    for separator in ";\t, ":
        rows = (list(filter(None, _cells(line.rstrip(" \t;"), separator))) for line in lines.values())
        if any(len(cells) > 1 and any(map(is_number, cells)) for cells in rows):
            return separator
    return ","


def _in_columns(lines: dict[int, str], separator: str) -> tuple[list[str], Rows, Array]:
    titles, rows = _titles_and_rows(lines, separator)
    for number in rows:
        unquoted = re.sub(r'"[^"]*"', "", lines[number])
        if any(separator in found[0] for found in _SPLIT_NUMBER.finditer(unquoted)):
            cause = "seems to have a decimal comma or a thousands separator; write numbers as in 1234.5"
            raise InputError(f"line {number}", f"{lines[number].strip()!r:.40} {cause}")
    return titles, rows, numbers_in(rows, separator)


def _as_one_column(lines: dict[int, str], separator: str) -> Rows:
    """The rows, if each may be one number with the separator inside it. A formatter is consistent about zeros."""
    _, rows = _titles_and_rows({number: line.replace(";", " ") for number, line in lines.items()}, ";")
    whole = [cells[0] for cells in rows.values() if len(cells) == 1]
    pattern = r"[-+]?(0|[1-9]\d*|[1-9]\d{0,2}([. ']\d{3})+)(,\d+)?(e[-+]?\d+)?"
    if len(whole) < len(rows) or not all(re.fullmatch(pattern, each, re.IGNORECASE) for each in whole):
        return {}
    padded = any(re.search(r",\d*0$", each) for each in whole) and not all("," in each for each in whole)
    inside = any(separator in each for each in whole) and (separator == "," or len(rows) > 1)
    return rows if inside and not padded else {}


def _check_counting(rows: Rows, table: Array, fits: Fits) -> None:
    """pandas numbers its columns and rows 0, 1, ... by default, and writes real numbers with a point."""
    cells, number = list(rows.values()), next(iter(rows))
    top, left = cells[0], [row[0] for row in cells]
    below, beside = [cell for row in cells[1:] for cell in row], [cell for row in cells for cell in row[1:]]
    for what, counted, others, rest in (
        ("titles", top, below, table[1:]),
        ("an index", left, beside, table[:, 1:]),
    ):
        if not (_counts(counted) and rest.size and fits(rest)):
            continue
        pointed = all(re.search(r"[.,e]", cell) for cell in others)
        telling = what == "titles" or len(counted) > 2 or any(cell.endswith(".0") for cell in others)
        if not fits(table) or (pointed and telling and len(counted) > 1 and rest.size > 1):
            fix = "save it with header=False and index=False or, if they are data, write 0.0 for the first"
            raise InputError(
                f"line {number}", f"{', '.join(counted)!r:.40} may be {what}, as from pandas; {fix}"
            )


def _check_complete(lines: dict[int, str], separator: str, titles: list[str], rows: Rows) -> None:
    """Empty cells under a title would leave a smaller matrix, which might fit too."""
    number, cells = next(iter(rows.items()))
    if len(titles) > len(cells) and separator != " " and lines[number].rstrip(" ").endswith(separator):
        raise InputError(f"line {number}", f"it has no number under {titles[len(cells)]!r:.40}")
    if titles and len(rows) == len(cells) == 1 and number - 1 not in lines:
        raise InputError(f"line {number - 1}", "a number may be missing here; give it, or remove the line")


def _table(lines: dict[int, str], declared: str | None, fits: Fits, sized: bool, doubts: list[str]) -> Array:
    separator = declared or _separator(lines)
    if separator in ", ":
        lines = {number: line.replace("\t", " ").strip(" ;") for number, line in lines.items()}
    whole = _as_one_column(lines, separator) if separator in ", " and not declared else {}
    try:
        titles, rows, table = _in_columns(lines, separator)
    except InputError:
        if whole:
            return numbers_in(whole, "")
        raise
    _check_complete(lines, separator, titles, rows)
    above = [line for number, line in lines.items() if number < next(iter(rows))]
    titled = separator == "," and len(titles) == table.shape[1] and ", " not in above[-1]
    if whole and table.shape[1] > 1 and not titled and fits(np.ones((len(whole), 1))):
        if not fits(table):
            return numbers_in(whole, "")
        number, (text,) = next(row for row in whole.items() if separator in row[1][0])
        one, several = text.replace(" ", "").replace(".", "").replace(",", "."), text.replace(separator, "; ")
        doubt = f"{text!r:.40} may be one number or several; write it as {one:.40}, or as {several:.40}"
        # Spreadsheets seldom write 1,0 for one, and a table of just the known size is seldom a coincidence.
        if not sized and not any(row[0].endswith(",0") for row in whole.values()):
            raise InputError(f"line {number}", doubt)
        doubts.append(f"line {number}: {doubt}. It was read as several.")
    _check_counting(rows, table, fits)
    return table


def read_table(path: Path, fits: Fits, sized: bool) -> tuple[Array, list[str]]:
    """The numbers of a .csv file without its titles and labels, and notes on what may be meant otherwise.

    `sized` says that the number of columns is known beforehand.
    """
    doubts: list[str] = []
    try:
        return _table(*_lines(path), fits, sized, doubts), [f"{path.name}, {doubt}" for doubt in doubts]
    except csv.Error as error:
        raise InputError("", f"it is not a CSV file ({error})", str(path)) from None
    except InputError as error:
        raise error.in_file(path) from None
