"""Reading dates, as days since 1970."""

import re
import warnings

import numpy as np
import pandas as pd

_MONTHS = "jan feb m[aä]r apr ma[yi] jun jul aug sep o[ck]t nov de[cz]"
_MONTH = rf"({_MONTHS.replace(' ', '|')})[a-z]*\.?"
_DAY_OR_MONTH_FIRST = r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)"
WRITTEN = (
    rf"(?i:([a-z]+,? )?(\d{{4}}[-/.] ?\d\d?[-/.] ?\d\d?|{_DAY_OR_MONTH_FIRST}|"
    rf"\d\d?(st|nd|rd|th|\.)?[- ]?{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}})([ T,]+\d\d?:\d\d.*)?"
    rf"|[a-z]+ {_MONTH} +\d\d? [\d:]+ ([a-z]+ )?\d{{4}}|\d{{8}}T\d{{4,6}}Z?)"
)
COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?"
_SPREADSHEET_EPOCH = 25_569  # A spreadsheet counts days from 30 December 1899.


def day_first(texts: list[str]) -> set[bool]:
    """Return the possible answers to whether the day comes first in texts such as 3/4/2024.

    The set has both answers if nothing tells, and none if the texts conflict. If the order makes no difference, it is
    {False}.
    """
    pairs = [(int(found[1]), int(found[2])) for text in texts if (found := re.match(_DAY_OR_MONTH_FIRST + r"\b", text))]
    if all(first == second for first, second in pairs):
        return {False}
    return {order for order in (True, False) if all(pair[order] <= 12 for pair in pairs)}


def short_years(texts: list[str]) -> np.ndarray:
    """Return a mask of the texts that do not give their century."""
    return np.array([not re.search(r"\d{4}", text) for text in texts], bool)


def days(texts: list[str], first_is_day: bool) -> np.ndarray:
    """Return each text's days since 1970, or NaN if it is not a date. Five digits are a spreadsheet's day count."""
    found = np.full(len(texts), np.nan)
    dates = pd.Series(texts, dtype=object)
    compact = dates.str.fullmatch(COMPACT).to_numpy(bool)
    counted = dates.str.fullmatch(r"\d{5}(\.\d+)?").to_numpy(bool)
    year_first = dates.str.match(r"\d{4}\D").to_numpy(bool)
    found[counted] = dates[counted].astype(float) - _SPREADSHEET_EPOCH
    found[compact] = by_format(dates[compact].str[:8].tolist(), "%Y%m%d")
    written = np.array([re.fullmatch(WRITTEN, text) is not None for text in texts], bool)
    for which, order in ((written & year_first, False), (written & ~year_first, first_is_day)):
        found[which] = by_format([_english(text) for text in dates[which]], "mixed", order)
    return found


def by_format(texts: list[str], form: str, first_is_day: bool = False) -> np.ndarray:
    """Return each text's days since 1970 under a format that pandas knows, or NaN if the text does not fit it."""
    with warnings.catch_warnings(action="ignore"):  # about unknown time zones, whose hours hardly matter here
        stamps = pd.to_datetime(texts, format=form, dayfirst=first_is_day, errors="coerce", utc=True)
    return np.array((stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), float)


def _english(text: str) -> str:
    """Respell German month names so that pandas reads them."""
    for pattern, name in ((r"mär[a-z]*", "mar"), (r"mai\b", "may"), (r"okt[a-z]*", "oct"), (r"dez[a-z]*", "dec")):
        text = re.sub(pattern, name, text, flags=re.IGNORECASE)
    return re.sub(r"(?i)\b(jan|feb|jun|jul)[a-z]+", r"\1", text)
