"""From a file to bytes and then text: decompression, encodings, line ends, and the limits on them."""

import codecs
import importlib
import io
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from compopt._archive import DECOMPRESSION_ERRORS
from compopt.errors import import_extra
from compopt.io._dataset import Options
from compopt.io._report import Report, quoted

BLOCK = 2**18
#: The module for each kind of compressed file. Python can be built without them, so they load on demand.
DECOMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
BROKEN: tuple[type[Exception], ...] = (EOFError, OSError, *DECOMPRESSION_ERRORS)
# The UTF-32 mark starts with the UTF-16 one, so it comes first.
MARKS = {"\ufeff".encode(f"{name}-{order}"): name for name in ("utf-32", "utf-16") for order in ("le", "be")}
CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1258), 874, 932, 949, 950)), "gbk"]
#: How many of them, at the end, spell a character with two bytes.
DOUBLE_BYTE = 4
#: What the "surrogateescape" handler puts in the place of a byte that does not decode.
UNDECODED = re.compile("[\udc80-\udcff]")


class _Unpacked(io.RawIOBase):
    """A file's bytes, decompressed if need be, up to the limit."""

    def __init__(self, file: io.BufferedReader, options: Options) -> None:
        self.options, self.size, self.count = options, os.fstat(file.fileno()).st_size, 0
        start = file.peek(6)
        self.module = next((name for magic, name in DECOMPRESSORS.items() if start.startswith(magic)), None)
        try:
            self.stream = importlib.import_module(self.module).open(file) if self.module else file
        except ImportError:
            raise ValueError(f"Python was built without {self.module}: decompress the file first") from None
        self.limited = self.module is not None or options.max_bytes is not None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self.stream.readinto(buffer)
        except BROKEN as error:
            raise ValueError(f"the file is damaged or cut short: {error}") from None
        self.count += count
        if self.limited:
            self.options.check_size(self.count, self.size)
        return count


class Source:
    """An open file, read once from start to end, so that a pipe works too."""

    def __init__(self, file: io.BufferedReader, options: Options) -> None:
        self.options = options
        self.unpacked = _Unpacked(file, options)
        self.stream = io.BufferedReader(self.unpacked, BLOCK)
        self.start = self.stream.peek(BLOCK)
        self.encoding = options.encoding or _evident_encoding(self.start)
        try:
            self.preview = self.start.decode(self.encoding, "replace").removeprefix("\ufeff")
        except LookupError:
            raise ValueError(f"unknown `encoding` {self.encoding!r}") from None

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """Runs of whole lines, as UTF-8 that ends in "\\n", with the number of the run's first line."""
        limit, line, cells = self.options.max_line_length, 1, 0
        try:
            with io.TextIOWrapper(self.stream, self.encoding, "surrogateescape") as text:
                while block := text.read(min(BLOCK, limit)):
                    # A block is within the limit, so only the line that it cuts can be too long.
                    block += text.readline(limit + 1)
                    block += "" if block.endswith("\n") else "\n"
                    data = block.encode("utf-8", "surrogateescape")
                    next_line = line + int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
                    if len(block) - block.rfind("\n", 0, -1) - 2 > limit:
                        excess = f"line {next_line - 1} is over the limit of {limit:,} characters"
                        raise ValueError(f"{excess}: raise `max_line_length`")
                    if self.unpacked.module and self.options.max_bytes is None:
                        cells += (gaps := _gaps(data))
                        width = gaps // (next_line - line)
                        self.options.check_cells(cells, next_line - 1, width, self.unpacked.size)
                    yield line, data.removeprefix(codecs.BOM_UTF8) if line == 1 else data
                    line = next_line
        except UnicodeError:
            raise ValueError(f"the file is not valid {self.encoding}: set `encoding`") from None

    def text(self, report: Report) -> str:
        """The whole file, with every character decoded."""
        data = b"".join(block for _, block in self.blocks())
        text = data.decode("utf-8", "surrogateescape")
        fault = None if text.isascii() else UNDECODED.search(text)
        if fault is None:
            return text
        line = text.count("\n", 0, fault.start()) + 1
        undecoded = len(UNDECODED.findall(text))
        decoded = len(text) - len(text.encode("ascii", "ignore")) - undecoded
        # A code page seldom spells valid UTF-8, so a file that mostly does has mixed encodings.
        if self.options.encoding is None and self.encoding == "utf-8" and undecoded > decoded:
            known = self.options.recipe.encoding if self.options.recipe else None
            with suppress(UnicodeError, LookupError):
                if known:
                    return data.decode(known)
            if code_page := _guess_code_page(data):
                text = data.decode(code_page)
                cells = re.split("[,;\t|]", text.split("\n", line)[line - 1])
                example = quoted(next((cell for cell in cells if not cell.isascii()), cells[0]))
                guess = f"was read as {code_page}, which gives {example} on line {line}"
                report.warn(f"the file is not UTF-8 and {guess}: set `encoding` if that is wrong")
                return text
        raise ValueError(f"line {line} is not valid {self.encoding}: correct it, or set `encoding`")


def _gaps(data: bytes) -> int:
    """About the number of cells: the most runs that any one separator has."""
    codes = np.frombuffer(data, np.uint8)
    spaces = codes == ord(" ")
    counts = [np.count_nonzero(codes == mark) for mark in b",;|\t"]
    return int(max(*counts, np.count_nonzero(spaces[1:] > spaces[:-1])))


def _evident_encoding(start: bytes) -> str:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of its digits.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    return "utf-8" if abs(even - odd) <= len(start) / 4 else "utf-16-be" if even > odd else "utf-16-le"


def _guess_code_page(data: bytes) -> str | None:
    """The likeliest Windows code page, judged on the words, which the numbers would drown."""
    detector = import_extra("charset_normalizer", "tables")
    cells = dict.fromkeys(re.split(rb"[,;\t\n]", data[: 2**22]))
    words = b" ".join(cell for cell in cells if re.search(rb"[\x80-\xff]|[A-Za-z]{2}", cell))
    # An accent amid Latin letters would pair with the next of them into an Asian character.
    accented = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", words)
    is_latin = 2 * sum(word[:1].isascii() for word in accented) > len(accented)
    pages = CODE_PAGES[:-DOUBLE_BYTE] if is_latin else CODE_PAGES
    matches = detector.from_bytes(words if not words.isascii() else data, cp_isolation=pages)
    # A few words fit many code pages equally well; then the commonest is the best guess.
    ranked = sorted(
        (match.chaos, -match.multi_byte_usage, CODE_PAGES.index(name), name)
        for match in matches
        for name in match.could_be_from_charset
        if name in pages
    )
    names = [name for *_, name in ranked] + ["cp1252"]
    return next((name for name in names if not UNDECODED.search(data.decode(name, "surrogateescape"))), None)
