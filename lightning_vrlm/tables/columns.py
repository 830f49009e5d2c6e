"""A column's cells as numbers or as categories, however they are spelled.

- Empty cells and the spellings in `MISSING` are missing values. Among numbers, so are `None`, `nil` and `unknown`. But
  `-` beside `+`, and `NA` beside codes such as `EU`, are values.
- Yes and no, or true and false, are the numbers 1 and 0.
- A bound such as `<0.3` is the number 0.3, and is marked as a bound.
- A category's letter case, spacing and closing dot do not matter, but a code's digits do: `038` is not `38`.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lightning_vrlm.tables import dates, numbers
from lightning_vrlm.tables.schema import Declared

_USUAL_MARKERS = "", "?", "-", "--", "—", "–", ".", "NA", "N/A", "n.a.", "NaN", "NULL", "NaT", "<NA>", "missing", "\\N"
_SPREADSHEET_ERRORS = "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"
MISSING = _USUAL_MARKERS + _SPREADSHEET_ERRORS
_MISSING_NUMBER = "none", "nil", "unknown"
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "wahr", "vrai"), "yes"),
    **dict.fromkeys(("false", "no", "n", "falsch", "faux"), "no"),
}
BOOLEAN = {"no": "0", "yes": "1"}
_SAME_TRUTH = BOOLEAN | {digit: word for word, digit in BOOLEAN.items()}


def category_key(text: str) -> str:
    """Return one spelling for a category, whatever its letter case, spacing or closing dot. Digits are kept."""
    key = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    key = key.rstrip(".") or key
    return _TRUTHS.get(key, key)


def whole_key(key: str) -> str:
    """Remove the .0 that a whole number gains when it is saved as a float."""
    return re.sub(r"^(-?(?:0|[1-9]\d*))[.,]0+$", r"\1", key)


def number_key(number: float) -> str:
    """Return one spelling for a number. Adding 0.0 turns −0 into 0."""
    return f"{number + 0.0:.15g}"


def find(key: str, known: Collection[str]) -> str | None:
    """Return the known category that a key stands for, allowing for 1 against 1.0 and for yes against 1."""
    for candidate in (key, whole_key(key), key.replace(",", "."), f"{key}.0"):
        if candidate in known:
            return candidate
    truth = _SAME_TRUTH.get(whole_key(key))
    return truth if truth in known and all(each in _SAME_TRUTH for each in known) else None


@lru_cache(maxsize=256)
def _spellings(texts: tuple[str, ...]) -> tuple[pa.Array, list[float]]:
    """Return the texts in lower case, and the values of those that are numbers."""
    values = [value for value in map(numbers.of_text, texts) if np.isfinite(value)]
    return pa.array([text.lower() for text in texts], pa.large_string()), values


class Texts:
    """The distinct cells of one column of one file. Each is parsed once, however many rows have it.

    The array attributes and properties have one entry for each text. Index them with `Column.codes` to get one for each
    row.

    Attributes:
        counts: The number of the file's rows that have each text.
        by_mark: For `.` and for `,` as the decimal mark, each text's number or NaN.
        bounds: −1 for a text such as <0.3, 1 for >90, and else 0.
        markers: Which texts usually stand for a missing value.
        missing: Which texts stand for a missing value in this column.
        mark: The decimal mark for texts that are a number under both marks, or None if nothing tells.
        guessed: Whether `mark` is only the usual one for such a file.
    """

    def __init__(self, array: pa.Array, counts: np.ndarray, declared: Declared) -> None:
        self.array, self.counts, self._declared = array, counts, declared
        self.mark: str | None = None
        self.guessed = False
        self.by_mark, self.bounds = numbers.parse(array)
        self._all_numbers = bool(np.isfinite(self.by_mark["."]).all())  # Then no word needs looking for.
        self._lower = array if self._all_numbers else pc.utf8_lower(array)
        self.markers = self.among(MISSING if declared.missing is None else ("", *declared.missing))
        self.missing = self.markers.copy()
        if declared.missing is None and self.markers.any():
            if self.among(["+"]).any():  # In a column that has "+", "-" means negative and not missing.
                self.missing &= ~self.among(["-"])
            if self.has_code_na:
                self.missing &= ~self.matches("NA")
        self.missing &= ~self.among([*declared.not_missing, *(declared.enum or ())])
        self.missing |= self.among(declared.more_missing)
        self.markers |= self.missing

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: int) -> str:
        return self.array[int(index)].as_py()

    def some(self, which: np.ndarray) -> list[str]:
        """The texts at some indices, or under a mask."""
        return (self.array.filter(which) if which.dtype == bool else self.array.take(which)).to_pylist()

    def matches(self, pattern: str) -> np.ndarray:
        return numbers.matches(self.array, pattern)

    def among(self, spellings: Collection[str]) -> np.ndarray:
        """Return a mask of the texts that equal one of the spellings, in any letter case or as a number."""
        words, values = _spellings(tuple(spellings))
        found = np.zeros(len(self), bool)
        if len(words) and not self._all_numbers:
            found |= pc.is_in(self._lower, words).to_numpy(zero_copy_only=False)
        if values:
            found |= np.isin(np.where(np.isnan(self.by_mark["."]), self.by_mark[","], self.by_mark["."]), values)
        return found

    @cached_property
    def has_code_na(self) -> bool:
        """Whether NA stands among other codes of two capitals, such as EU and AS."""
        codes = self.matches("[A-Z]{2}")
        return bool(self.matches("NA").any() and (codes | self.markers).all() and (codes & ~self.markers).sum() > 1)

    @cached_property
    def numerals(self) -> np.ndarray:
        """Which texts are written as numbers. Bounds count only if the column has plain numbers too."""
        found = (np.isfinite(self.by_mark["."]) | np.isfinite(self.by_mark[","])) & ~self.missing
        return found if (found & (self.bounds == 0)).any() else np.zeros(len(self), bool)

    def marks_shown(self) -> set[str]:
        """Return the decimal marks that the column proves, by a number that can be read with only that mark."""
        dot, comma = (np.isfinite(self.by_mark[mark]) & ~self.missing for mark in ".,")
        mostly_numbers = 2 * self.counts[self.numerals].sum() > self.counts[~self.missing].sum()
        return {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if mostly_numbers and only.any()}

    @cached_property
    def two_sided(self) -> np.ndarray:
        """Which texts, such as 1,234, are one number under one decimal mark and another under the other."""
        return (np.abs(self.by_mark["."] - self.by_mark[","]) > 0) & ~self.missing

    @cached_property
    def truths(self) -> np.ndarray:
        """For each text, 1 for yes, 0 for no, and else NaN."""
        found = np.full(len(self), np.nan)
        short = np.flatnonzero(not self._all_numbers and ~self.missing & self.matches("[A-Za-z]{1,6}\\.?"))
        found[short] = [float(BOOLEAN.get(category_key(text), "nan")) for text in self.some(short)]
        found[self.among(self._declared.true)] = 1
        found[self.among(self._declared.false)] = 0
        return found

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each text's number, where yes and no are 1 and 0, or NaN. A bound counts as its limit."""
        first, second = (self.by_mark[mark] for mark in (",." if self.mark == "," else ".,"))
        found = np.where(np.isfinite(self.truths), self.truths, np.where(np.isfinite(first), first, second))
        return np.where(self.missing, np.nan, found)

    @cached_property
    def strays(self) -> np.ndarray:
        """Which texts a column of numbers cannot have."""
        return np.isnan(self.numbers) & ~self.markers & ~self.among(_MISSING_NUMBER)

    @cached_property
    def words(self) -> np.ndarray:
        """Which texts are neither numbers nor missing. `None` is a word only beside other words."""
        if self.numerals.any():
            return np.isnan(self.numbers) & ~self.missing if self.strays.any() else self.strays
        return np.isnan(self.truths) & ~self.missing

    @cached_property
    def present(self) -> np.ndarray:
        """Which texts are values, and not missing. If the schema lists the values, no other cell affects this."""
        if self._declared.enum:
            return self.among(self._declared.enum) & ~self.missing | ~(self.markers | self.among(_MISSING_NUMBER))
        return np.isfinite(self.numbers) | self.words

    @cached_property
    def dates(self) -> np.ndarray:
        """Which texts are written as dates."""
        written = self.matches(dates.WRITTEN) if self.words.any() else self.words
        return written | self.matches(dates.COMPACT) if (self.numbers > 1e7).any() else written

    @cached_property
    def quantities(self) -> np.ndarray:
        """Which texts are numbers, alone or with a unit, a flag or a second number."""
        noted = r"[<>]?-?\d{1,6}([.,]\d+)? +[^\d\s]\S{0,11}|\d+[.,]\d+[^\d\s]{1,6}|\d+(kg|g|mg|lbs?|cm|mm|ml)"
        return self.numerals | self.matches(noted + r"|\d{2,3} ?/ ?\d{2,3}")

    @cached_property
    def padded(self) -> np.ndarray:
        """Which texts have digits that a number would lose, as 038 and one of 18 digits do."""
        return self.matches(r"0\d+(\.\d+)?|\d{16,}") & ~self.missing

    @cached_property
    def _saved_as_floats(self) -> bool:
        return not (self.numerals & ~self.matches(r"-?\d+[.,]0+")).any()

    def keys(self, which: np.ndarray) -> list[str]:
        """Return the category keys of the texts at some indices."""
        keys = [category_key(text) for text in self.some(which)]
        if self.mark == ",":
            keys = [key.replace(",", ".") if n else key for key, n in zip(keys, self.numerals[which], strict=True)]
        return [whole_key(key) for key in keys] if self._saved_as_floats else keys

    def keys_by_value(self, which: np.ndarray) -> list[str]:
        """As `keys`, but with one key for all spellings of a number, as in an encoding of format 1."""
        pairs = zip(self.some(which), np.where(self.bounds, np.nan, self.numbers)[which].tolist(), strict=True)
        return [category_key(text) if np.isnan(number) else number_key(number) for text, number in pairs]


@dataclass(frozen=True)
class Column:
    """Some rows of a file's column, stored as indices into its distinct texts.

    Attributes:
        codes: For each row, the index of its text in `texts`.
        pooled: Which texts are too rare at this site to be named. They count as unknown categories, even if another
            site has given them an input.
    """

    name: str
    codes: np.ndarray
    texts: Texts
    pooled: np.ndarray | None = None

    @classmethod
    def of(cls, name: str, cells: pd.Series, declared: Declared) -> "Column":
        array = pa.array(cells.array).cast(pa.large_string())
        array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        encoded = pc.utf8_trim_whitespace(array).dictionary_encode()
        codes = encoded.indices.to_numpy()
        return cls(name, codes, Texts(encoded.dictionary, np.bincount(codes), declared))

    def take(self, rows: np.ndarray) -> "Column":
        return Column(self.name, self.codes[rows], self.texts, self.pooled)

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self.codes) < len(self.texts):
            return np.unique(self.codes, return_counts=True)
        counts = np.bincount(self.codes, minlength=len(self.texts))
        return np.flatnonzero(counts), counts[counts > 0]

    @cached_property
    def used(self) -> np.ndarray:
        """The indices of the texts that these rows have, apart from missing values."""
        return self._distinct[0][~self.texts.missing[self._distinct[0]]]

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows that have each of the `used` texts."""
        return self._distinct[1][~self.texts.missing[self._distinct[0]]]

    def rows_with(self, texts: np.ndarray) -> int:
        """How many rows have one of the texts under a mask, apart from missing values."""
        return int(self.counts[texts[self.used]].sum())

    def look_up(self, table: Mapping[str, int], missing: int, unknown: int, by_value: bool = False) -> np.ndarray:
        """Return for each row the entry of `table` under its category, or else `missing` or `unknown`.

        A known category wins over a marker of a missing value.
        """
        present = self._distinct[0]
        keys = self.texts.keys_by_value(present) if by_value else self.texts.keys(present)
        exact = keys if by_value else map(category_key, self.texts.some(present))
        found = np.empty(len(present), np.int64)
        for place, (key, typed, marker) in enumerate(zip(keys, exact, self.texts.markers[present], strict=True)):
            if typed in table:
                found[place] = table[typed]
            elif not by_value and (known := find(key, table)) is not None:
                found[place] = table[known]
            else:
                found[place] = missing if marker else unknown
        if self.pooled is not None:
            found[self.pooled[present]] = unknown
        return found[np.searchsorted(present, self.codes)]
