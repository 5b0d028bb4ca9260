"""INLA's graph files and GeoDa's GAL files.

Both hold a count of areas and then, for each, its label, its number of neighbours, and their
labels. Line breaks carry no meaning, but they show which count is wrong when one is.
"""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn


class _Word(NamedTuple):
    text: str
    line: int


class _Record(NamedTuple):
    area: _Word
    degree: _Word
    neighbours: list[_Word]


def read_neighbours(path: Path) -> dict[Hashable, list]:
    """Each area's neighbours. Areas that are numbered from 0 or 1 come in that order."""
    return _Reader(path).neighbours()


def _whole(text: str) -> int | None:
    """R writes 100000 as 1e+05."""
    with suppress(ValueError, OverflowError):
        if text.isdecimal() or float(text).is_integer():
            return int(text if text.isdecimal() else float(text))
    return None


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._is_gal = path, path.suffix.lower() == ".gal"
        self._suspect: _Record | None = None  # the first that ends in the middle of a line
        try:
            lines = path.read_text("utf-8-sig").split("\n")
        except UnicodeDecodeError as error:
            self._fail(error.object[: error.start].count(b"\n") + 1, "it is not saved as UTF-8")
        self._words = [
            _Word(word, number)
            for number, line in enumerate(lines, 1)
            if not line.lstrip().startswith("#")
            for word in line.split()
        ]

    def _fail(self, line: int, fault: str) -> NoReturn:
        message = f"line {line}: {fault}."
        if record := self._suspect:
            message = (
                f"line {record.degree.line}: the count of {record.degree.text} neighbours for area "
                f"{record.area.text} may be wrong, since it ends inside a line. Then, at {message}"
            )
        message = " ".join(
            word if len(word) < 44 else word[:40] + "..." for word in message.split()
        )
        raise ValueError(f"{self._path}, {message} Correct the file, or write it again.")

    def _count(self, word: _Word, what: str) -> int:
        if (count := _whole(word.text)) is None or count < 0:
            self._fail(word.line, f"expected the number of {what}, but found {word.text!r}")
        return count

    def _header(self) -> tuple[int, int]:
        """The number of areas, and of the header's words."""
        if not self._words:
            self._fail(1, "the file is empty")
        first = [word for word in self._words[:99] if word.line == self._words[0].line]
        is_long = self._is_gal and len(first) > 1 and first[0].text == "0"
        n_areas, start = self._count(first[is_long], "areas"), len(first) if is_long else 1
        if not 0 < 2 * n_areas <= len(self._words) - start:
            room = (len(self._words) - start) // 2
            self._fail(first[0].line, f"it claims {n_areas:,} areas, but has room for {room:,}")
        return n_areas, start

    def _records(self) -> list[_Record]:
        (n_areas, at), words = self._header(), self._words
        records: list[_Record] = []
        claim = f"line {words[0].line} claims {n_areas:,} areas"
        while len(records) < n_areas:
            if at + 2 > len(words):
                self._fail(words[-1].line, f"{claim}, but the file ends after {len(records):,}")
            end = at + 2 + self._count(words[at + 1], f"neighbours of area {words[at].text}")
            if end > len(words):
                fault = f"area {words[at].text} has {words[at + 1].text} neighbours"
                self._fail(words[at + 1].line, f"{fault}, but the file ends before that many")
            records.append(_Record(words[at], words[at + 1], words[at + 2 : end]))
            if not self._suspect and end < len(words) and words[end].line == words[end - 1].line:
                self._suspect = records[-1]
            at = end
        if at < len(words):
            self._fail(words[at].line, f"{claim}, but more follows them")
        return records

    def neighbours(self) -> dict[Hashable, list]:
        records = self._records()
        numbers = [_whole(record.area.text) for record in records]
        # A code such as 01001 keeps its zero.
        is_coded = any(x.area.text[0] == "0" and x.area.text[1:].isdecimal() for x in records)
        is_counted = set(numbers) in ({*range(len(records))}, {*range(1, len(records) + 1)})
        is_numbered = not self._is_gal or is_counted or not (None in numbers or is_coded)

        def label(word: _Word) -> Hashable:
            return _whole(word.text) if is_numbered else word.text

        first = int(0 not in numbers)
        areas: dict[Hashable, _Record] = {}
        for record, number in zip(records, numbers, strict=True):
            word, last = record.area, first + len(records) - 1
            if not self._is_gal and (number is None or not first <= number <= last):
                self._fail(word.line, f"area {word.text} is not among {first} to {last}")
            if (earlier := areas.setdefault(label(word), record)) is not record:
                self._fail(word.line, f"area {word.text} was listed at line {earlier.area.line}")
        sets = {area: set(map(label, record.neighbours)) for area, record in areas.items()}
        for area, record in areas.items():
            for word in record.neighbours:
                if label(word) == area or label(word) not in areas:
                    fault = "itself" if label(word) == area else f"the unknown area {word.text}"
                    self._fail(word.line, f"area {area} lists {fault}")
            if len(sets[area]) < len(record.neighbours):
                self._fail(record.degree.line, f"area {area} lists a neighbour twice")
        self._suspect = None
        for area, record in areas.items():
            for word in record.neighbours:
                if area not in sets[label(word)]:
                    other = f"area {word.text}, at line {areas[label(word)].area.line},"
                    self._fail(word.line, f"area {area} lists {word.text}, but {other} omits it")
        order = range(first, first + len(areas)) if is_counted else areas
        return {area: list(sets[area]) for area in order}
