"""Reads a CSV file as columns of text and of numbers, in whatever dialect it was saved."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import chardet
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from wp_common.errors import WeightPoolError
from wp_common.files import require_file

MAX_CSV_BYTES = 100_000_000
_SAMPLED_LINES = 200
_LARGE = 10_000  # past which float32 would blur the milliseconds of a clock
_BLOCK = 1 << 21  # characters; working on blocks keeps the copies small
# What Excel and Notepad write. A few words among numbers cannot tell more code pages apart.
_ASIAN = ("cp932", "gb18030", "cp949")
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", *_ASIAN)
_LEAST_CONFIDENCE = 0.03  # numbers keep it low; a few Asian words among them reach this
_SEPARATORS = "\t;|,"  # the comma last, as it may be a decimal mark
_PADDING = " \x1a\xa0\u202f\ufeff"
_LIKE_A_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\s]*|[.,]\d+)(e[-+]?\d+)?", re.I)
_NUMBER = r"^[-+]?(([1-9]\d{0,2}([,' ]\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?$"
_MONITOR_TIME = r"^\d\d:\d\d:\d\d\.\d+ -?> *"  # as Arduino's and PlatformIO's monitors put it
_BREAK_IN_A_CELL = re.compile(r'("[^"\n\t;|,]+)\n(?=[^"\t;|,]+"[\n\t;|,])')
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.I)


def is_number(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.fullmatch(cell))


class CsvFile:
    """Titles, comments, repeated headers and empty columns are left out."""

    def __init__(self, path: Path, is_value: Callable[[str], bool] = is_number) -> None:
        self.path, self._is_value = path, is_value
        text = _lines_of(path)
        head = [*filter(None, text[:_SAMPLED_LINES].to_pylist())][-50:]
        self.example = "".join(head[-1:])[:60]  # for messages
        if re.match(_MONITOR_TIME, self.example):
            text = pc.replace_substring_regex(text, _MONITOR_TIME, "")
        head = [re.sub(f"{_MONITOR_TIME}|;$", "", line) for line in head]
        usual = (each for each in _SEPARATORS if 2 * sum(each in n for n in head) >= len(head))
        self._separator = next(usual, " ")
        if self._separator == " ":
            text = pc.replace_substring_regex(text, "  +", " ")
        end = "" if self._separator == ";" else ";"  # of each row, as in the WISDM data
        rows = [self._cells(line.rstrip(end)) for line in text[:_SAMPLED_LINES].to_pylist()]
        text = pc.utf8_rtrim(text, self._separator + end + _PADDING)
        is_sample, is_break, header = self._layout(text, rows)
        self.lines = 1 + np.flatnonzero(is_sample)
        starts = np.searchsorted(self.lines, np.flatnonzero(is_break), "right")
        self.run_starts = np.union1d(0, starts[starts < len(self.lines)])  # after empty lines
        widths = Counter(len(rows[line - 1]) for line in self.lines[self.lines <= len(rows)])
        [(width, _)] = widths.most_common(1)
        if any(header[width:]):
            raise self.error(0, f"has {width} values, but the header has {len(header)}")
        text = text.filter(is_sample)
        firsts = np.cumsum([0, *map(len, text.chunks)])
        blocks = [self._parsed(each, firsts[n], width) for n, each in enumerate(text.chunks)]
        del text
        pa.default_memory_pool().release_unused()  # NumPy cannot use what Arrow holds on to
        columns = [pa.chunked_array(cells) for cells in zip(*blocks, strict=True)]
        kept = [n for n, cells in enumerate(columns) if cells[0].as_py() or pc.max(cells).as_py()]
        self.columns = [columns[number] for number in kept]
        self.names = [(header + [""] * width)[n].lstrip("# ") for n in kept] if header else None

    def error(self, row: int, cause: str, remedy: str = "mend or remove it") -> WeightPoolError:
        return WeightPoolError(f"{self.path}, line {self.lines[row]}, {cause}; {remedy}.")

    def title_of(self, column: int) -> str:
        return repr(self.names[column]) if self.names and self.names[column] else str(column + 1)

    def some_cells(self, column: int) -> list[str]:
        """Up to a hundred that are not empty, from all over the file."""
        rows = np.arange(0, len(self.lines), len(self.lines) // 100 + 1)
        return [*filter(None, self.columns[column].take(rows).to_pylist())]

    def words(self, column: int) -> np.ndarray:
        """As objects, of which those that are equal are one."""
        coded = self.columns[column].combine_chunks().dictionary_encode()
        return np.array(pc.utf8_normalize(coded.dictionary, "NFC"), object)[coded.indices]

    def numbers(self, columns: Sequence[int]) -> list[np.ndarray]:
        """With whichever decimal mark reads them all."""
        blocks = (block for column in columns for block in self.columns[column].chunks)
        has_commas = (b"," in block.buffers()[2].to_pybytes() for block in blocks)
        marks = ".," if self._separator == ";" or any(has_commas) else "."
        readings, stops = [], []
        for mark in marks:
            reading = []
            for column in columns:
                values = _as_numbers(self.columns[column], mark)
                if not (is_read := np.abs(values) <= np.finfo(np.float32).max).all():
                    stops.append((column, is_read.argmin()))
                    break
                reading.append(values if values.max() > _LARGE else values.astype(np.float32))
            else:
                readings.append(reading)
        if not readings:
            raise self._bad_cell(*max(stops), "", "put a plain number there, or remove that line")
        for column, one, other in zip(columns, readings[0], readings[-1], strict=True):
            if (differs := one != other).any():
                doubt = ", which may be in thousands or have decimals"
                remedy = "save it with commas between values, and decimal points"
                raise self._bad_cell(column, differs.argmax(), doubt, remedy)
        return readings[0]

    def _bad_cell(self, column: int, row: np.integer, doubt: str, remedy: str) -> WeightPoolError:
        cell = self.columns[column][row].as_py()
        found = repr(cell[:40]) if cell else "nothing"
        return self.error(int(row), f"has {found} in column {self.title_of(column)}{doubt}", remedy)

    def _cells(self, line: str) -> list[str]:
        try:
            [cells] = csv.reader([line], delimiter=self._separator, skipinitialspace=True)
        except csv.Error as error:
            raise WeightPoolError(
                f"{self.path} is no CSV file ({error}); save it again."
            ) from error
        return [cell.strip(f"\t{_PADDING}") for cell in cells]

    def _layout(
        self, text: pa.ChunkedArray, rows: list[list[str]]
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Which lines are samples, which part one recording from the next, and the header."""
        # A spreadsheet's errors, such as #DIV/0!, start as comments do.
        is_error = _matches(text, rf"^(#+|#[A-Z][A-Z/0_]*[!?]?)[{self._separator}] ?-?\d")
        # Under a label, Audacity may give its frequencies on a line that starts with a backslash.
        is_comment = _matches(text, r'^("?#|\\\t)') & ~is_error
        first = self._start_of_body(rows, is_comment)
        header = _header(rows[:first], rows[first])
        is_break = _matches(text, f'^[{self._separator} "]*$')
        if header:
            is_break |= np.asarray(pc.equal(text, text[rows.index(header)]))
        is_sample = ~(is_break | is_comment)
        is_sample[:first] = False
        last = np.flatnonzero(is_sample)[-1]
        for above, cell in zip(rows[first], self._cells(text[last].as_py()), strict=False):
            # Among other words, "average" is a class.
            if _SUMMARY.fullmatch(cell) and (above[:1] in "-0123456789" or "total" in cell.lower()):
                is_sample[last] = last == first
        return is_sample, is_break, header

    def _parsed(self, block: pa.StringArray, first: int, width: int) -> list[pa.StringArray]:
        """The columns of the lines from row `first` on. Cells at a line's end may be left out."""
        lacking = np.maximum(width - 1 - pc.count_substring(block, self._separator).to_numpy(), 0)
        ends = pc.binary_repeat(self._separator, lacking)
        content = pc.binary_join_element_wise(block, ends, "\n", "").buffers()[2]
        names = [str(number) for number in range(width)]
        options = (
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=len(content)),
            pyarrow.csv.ParseOptions(delimiter=self._separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        with contextlib.suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(pa.BufferReader(content), *options)
            if len(table) == len(block):
                return [pc.utf8_trim(each.chunk(0), f'\t"{_PADDING}') for each in table.columns]
        for row, line in enumerate(block.to_pylist(), first):
            if line.count('"') % 2:
                raise self.error(row, "has a quote that is not closed")
            if (count := len(self._cells(line)) + lacking[row - first]) != width:
                raise self.error(row, f"has {count} values where others have {width}")
        raise self.error(first, "or a line after it, has quotes in the middle of a cell")

    def _start_of_body(self, rows: list[list[str]], is_comment: np.ndarray) -> int:
        """Rows before it are titles, unless they look more like a sample that is damaged."""
        shapes = [(sum(map(self._is_value, cells)), sum(map(bool, cells))) for cells in rows]
        numeric = [n for n, (numbers, _) in enumerate(shapes) if numbers and not is_comment[n]]
        if not numeric:
            raise WeightPoolError(
                f"{self.path} has no line of plain numbers; give a row for each step in time, "
                "with a column for each channel and no units in the cells."
            )
        [(usual, _)] = Counter(shapes[n] for n in numeric[::-1]).most_common(1)
        for n in numeric:
            numbers, filled = shapes[n]
            cells = [*filter(None, rows[n])]
            if n == 0 and filled > 2 and numeric[1:] and cells == [*map(str, range(filled))]:
                continue  # the header that pandas gives an array
            is_setting = filled <= 2 and not self._is_value(cells[0])
            is_under_header = n > 0 and shapes[n - 1] == (0, filled) and filled == usual[1]
            if shapes[n] == usual or is_under_header or (2 * numbers >= filled and not is_setting):
                return n
        return numeric[-1]


def _lines_of(path: Path) -> pa.ChunkedArray:
    content = require_file(path, MAX_CSV_BYTES).read_bytes()
    found = chardet.detect(content, max_bytes=len(content), include_encodings=_ENCODINGS)
    encoding = found["encoding"] or "ascii"
    if encoding == "Windows-1252":  # Western words have their accents among plain letters
        is_guess = bool(re.search(rb"[\x81-\x9f\xa1-\xff]{3}", content))
    else:
        is_guess = encoding.lower() in _ASIAN and found["confidence"] < _LEAST_CONFIDENCE
    if is_guess:
        raise WeightPoolError(
            f"{path} has too few words to show its code page; save it as CSV in UTF-8."
        )
    file = io.TextIOWrapper(io.BytesIO(content), encoding, "replace", "\n")
    blocks = []
    while block := file.read(_BLOCK) + file.readline():
        # Python's csv module ends lines with CR CR LF on Windows, unless it is told not to.
        if "\r" in block:
            block = block.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if '"' in block:
            block = _BREAK_IN_A_CELL.sub(r"\1 ", block)
        lines = pc.split_pattern(pa.scalar(block.removesuffix("\n")), "\n").values
        blocks.append(pc.utf8_trim(lines, _PADDING))
        if (at := block.find("\0")) >= 0:
            line = sum(map(len, blocks[:-1])) + block.count("\n", 0, at) + 1
            raise WeightPoolError(f"{path}, line {line}, is not text; save it as CSV in UTF-8.")
    return pa.chunked_array(blocks, pa.string())


def _header(before: list[list[str]], first: list[str]) -> list[str]:
    """Of the rows with a name for nearly every column, the first that tells most of them apart."""
    filled = sum(map(bool, first))
    least = max(filled - 1, min(filled, 2))  # pandas leaves its index unnamed
    rows = [cells for cells in before if sum(map(bool, cells)) >= least and len(cells) >= filled]
    return max(rows, key=lambda cells: len({*cells} - {""}), default=[])


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern))


def _as_numbers(cells: pa.ChunkedArray, mark: str) -> np.ndarray:
    """NaN where a cell is none."""
    if mark == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "'"), ",", ".")
    with contextlib.suppress(pa.ArrowInvalid):
        return cells.cast(pa.float64()).to_numpy()  # the usual case, at many times the speed
    cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
    cells = pc.if_else(_matches(cells, _NUMBER), cells, "nan")
    return pc.replace_substring_regex(cells, "[,' ]", "").cast(pa.float64()).to_numpy()
