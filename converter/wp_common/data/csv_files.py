"""Reads a CSV file as columns of text and of numbers, in whatever dialect it was saved."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wp_common.errors import WeightPoolError
from wp_common.files import require_file

MAX_CSV_BYTES = 100_000_000
_SAMPLED_LINES = 200
_SEPARATORS = "\t;|,"  # the comma last, as it may be a decimal mark
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?", re.I)
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.I)
# For each decimal mark, a number with its thousands parted in any of the other ways.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        """A spreadsheet's errors, such as #DIV/0!, start in the same way."""
        is_error = len(self.cells) > 1 and re.fullmatch(r"#+|#[A-Z][A-Z/0_]*[!?]?", self.cells[0])
        return self.cells[0].startswith("#") and not (is_error and self.numbers)

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


class CsvFile:
    """Titles, comments, repeated headers and empty columns are left out."""

    def __init__(self, path: Path) -> None:
        self.path = path
        rows = [*self._rows(_text_of(path))]
        first = self._start_of_body(rows)
        header, body, starts = _header(rows[:first], rows[first]), list[_Row](), [0]
        for row in rows[first:]:
            if not any(row.cells) or row.cells == header:
                starts.append(len(body))
            elif not row.is_comment:
                body.append(row)
        if _SUMMARY.fullmatch(next(filter(None, body[-1].cells))) and len(body) > 1:
            body.pop()
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        for row in (row for row in body if len(row.cells) != width):
            if len(row.cells) < width and any(each.cells[width - 1 :] > [""] for each in body[:9]):
                raise self._other_width(row, width)
            if any(row.cells[width:]):
                raise self._other_width(row, width)
            row.cells[:] = (row.cells + [""] * width)[:width]
        self.lines = [row.line for row in body]
        self.run_starts = sorted({*starts} & {*range(len(body))})  # the rows after empty lines
        columns = [*zip(*(row.cells for row in body), strict=True)]
        kept = [number for number, cells in enumerate(columns) if any(cells)]
        if header and any(header[width:]):
            raise self.error(0, f"has {width} values, but the header has {len(header)}", "mend it")
        self.columns: list[Sequence[str]] = [columns[number] for number in kept]
        self.names = [(header + [""] * width)[number] for number in kept] if header else None

    def error(self, row: int, cause: str, remedy: str) -> WeightPoolError:
        return self._error_at(self.lines[row], cause, remedy)

    def title_of(self, column: int) -> str:
        return repr(self.names[column]) if self.names and self.names[column] else str(column + 1)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """[row, column]"""
        mark = self._decimal_mark(columns)
        return np.stack([self._parsed(column, mark) for column in columns], axis=1)

    def _error_at(self, line: int, cause: str, remedy: str) -> WeightPoolError:
        return WeightPoolError(f"{self.path}, line {line}, {cause}; {remedy}.")

    def _other_width(self, row: _Row, width: int) -> WeightPoolError:
        cause = f"has {len(row.cells)} value{'s' * (len(row.cells) > 1)} where others have {width}"
        return self._error_at(row.line, cause, "mend or remove that line")

    def _rows(self, text: str) -> Iterator[_Row]:
        lines = [line for line in text.split("\n", _SAMPLED_LINES)[:-1] if line.strip()][-50:]
        usual = (each for each in _SEPARATORS if 2 * sum(each in n for n in lines) >= len(lines))
        if (separator := next(usual, " ")) == " ":
            text = re.sub(r"(?m)^ +| +$", "", text)
        self._separator, line = separator, 1
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if reader.line_num > line and any(separator in cell for cell in cells):
                    raise csv.Error("a quote is not closed")
                yield _Row(line, [cell.strip() for cell in cells])
                line = reader.line_num + 1
        except csv.Error as error:
            raise self._error_at(line, f"is damaged ({error})", "mend that line") from error

    def _start_of_body(self, rows: list[_Row]) -> int:
        """Rows before it are titles, unless they look more like a sample that is damaged."""
        filled = [row for row in rows[:_SAMPLED_LINES] if row.numbers and not row.is_comment]
        if not filled:
            raise WeightPoolError(
                f"{self.path} has no line of plain numbers; give a row for each step in time, "
                "with a column for each channel and no units in the cells."
            )
        shapes = Counter((row.numbers, row.filled) for row in filled[::-1])
        (numbers, width), _ = shapes.most_common(1)[0]
        for row in filled:
            is_numbering = [*filter(None, row.cells)] == [*map(str, range(row.filled))]
            if is_numbering and row is rows[0] and row.filled > 2 and len(filled) > 1:
                continue  # the header that pandas gives an array
            is_setting = row.filled <= 2 and not is_number(next(filter(None, row.cells)))
            is_like = (row.numbers, row.filled) == (numbers, width)
            before = rows[rows.index(row) - 1] if row is not rows[0] else row
            is_like |= row.filled == width == before.filled and not before.numbers
            if is_like or (2 * row.numbers >= row.filled and not is_setting):
                return rows.index(row)
        return rows.index(filled[-1])

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """1,234 and 1.234 do not tell it by themselves."""
        if not any("," in "".join(self.columns[c]) for c in columns) and self._separator != ";":
            return "."
        sure: dict[str, tuple[int, str]] = {}
        unsure: list[tuple[int, str]] = []
        for column in columns:
            for row, cell in enumerate(self.columns[column]):
                cell = cell.replace("\u2212", "-")
                if (last := max(cell.rfind("."), cell.rfind(","))) < 0 or not is_number(cell):
                    continue
                mark, other = ".," if cell[last] == "." else ",."
                if cell.count(mark) > 1:
                    sure.setdefault(other, (row, cell))
                elif other in cell or not _GROUPED[other].fullmatch(cell):
                    sure.setdefault(mark, (row, cell))
                elif not unsure:
                    unsure.append((row, cell))
        if len(sure) == 2:
            (row, cell), (_, earlier) = sorted(sure.values(), reverse=True)
            raise self.error(row, f"has {cell!r} after {earlier!r}", "use one decimal mark")
        for row, cell in () if sure else unsure:
            cause = f"has {cell!r}, which may be in thousands or have decimals"
            raise self.error(row, cause, "save it with commas between values, and decimal points")
        return next(iter(sure), ".")

    def _parsed(self, column: int, mark: str) -> np.ndarray:
        def number(cell: str) -> float:
            cell = cell.replace("\u2212", "-")
            if _GROUPED[mark].fullmatch(cell):
                cell = re.sub(f"[^-+\\d{mark}]", "", cell)
            try:
                return float(cell.replace(mark, ".")) if is_number(cell) else np.nan
            except ValueError:
                return np.nan

        cells = self.columns[column]
        try:
            if mark != "." or "_" in "".join(cells):
                raise ValueError
            values = np.array(cells, float)  # the usual case, at many times the speed
        except ValueError:
            values = np.array([*map(number, cells)])
        for row in np.flatnonzero(~(np.abs(values) <= np.finfo(np.float32).max)).tolist():
            found = repr(cells[row][:40]) if cells[row] else "nothing"
            cause = f"has {found} in column {self.title_of(column)}"
            raise self.error(row, cause, "put a plain number there, or remove that line")
        return values


def _text_of(path: Path) -> str:
    content = require_file(path, MAX_CSV_BYTES).read_bytes()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = content.decode("utf-32", "replace")
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:  # as Excel saves it
            text = content.decode("cp1252", "replace")
    # Python's csv module ends lines with CR CR LF on Windows, unless it is told not to.
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a")) + "\n"
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise WeightPoolError(f"{path}, line {line}, is not text; save it as CSV in UTF-8.")
    return re.sub("[\xa0\u202f]", " ", unicodedata.normalize("NFC", text))


def _header(before: list[_Row], first: _Row) -> list[str]:
    """Of the rows with a name for nearly every column, the first that tells most of them apart."""
    least = max(first.filled - 1, min(first.filled, 2))  # pandas leaves its index unnamed
    rows = [row.cells for row in before if row.filled >= least and len(row.cells) >= first.filled]
    header = max(rows, key=lambda cells: len({*cells} - {""}), default=[])
    return [header[0].lstrip("# "), *header[1:]] if header else []
