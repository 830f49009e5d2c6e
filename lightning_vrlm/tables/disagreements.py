"""Notice that one site writes a column in another unit or spelling than the rest.

- Another unit: the site's values are at least 1.8 times larger or smaller than the median site's, and either have a
  similar relative spread with little overlap, or lie very far apart.
- Another spelling: `M` and `F` for `male` and `female`, or 1 and 2 for 0 and 1.

The checks need evidence. They miss another unit in a column that varies more than the units do, a scale that starts at
1 in place of 0, and a site that writes 0 for a value that it never measures. A column is not checked if it is listed as
`unlike`, or if the schema gives its values or both its bounds.
"""

import math
from collections import Counter
from difflib import SequenceMatcher

from lightning_vrlm.tables import numbers
from lightning_vrlm.tables.columns import BOOLEAN
from lightning_vrlm.tables.errors import CellError
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import Values


class Comparison:
    """What the sites have told of one column, against which any site can check its own values."""

    def __init__(self, name: str, told: dict[str, Values], plan: Plan, categorical: bool) -> None:
        self._name, self._plan, self._categorical = name, plan, categorical
        sized = sorted((each.logs.mean, site) for site, each in told.items() if each.logs and each.logs.count >= 10)
        self._median_site = sized[(len(sized) - 1) // 2][1] if sized else None
        self._told = told
        self._keys = {site: _keys(each) for site, each in told.items() if each.categories}
        self._holders = Counter(key for keys in self._keys.values() for key in keys)

    def check(self, site: str, own: Values) -> None:
        """Raise a `CellError` if a site's own values seem to have another unit or spelling than the others'."""
        declared = self._plan.declared(self._name)
        if declared.unlike or declared.enum or (math.isfinite(declared.minimum) and math.isfinite(declared.maximum)):
            return
        really = f"If the sites really differ so, add {self._plan.line('unlike', self._name)}"
        if self._categorical:
            theirs = self._other_spelling(site, own)
        else:
            theirs = self._other_pair(site, own)
            self._check_unit(own, really)
        if theirs:
            ours = [each.spelling for each in own.categories.values()][:6]
            what = "classes" if self._plan.is_target(self._name) else "values"
            advice = f"Spell the {what} alike. {really}"
            raise CellError(
                f"The column {self._name!r} has the {what} {ours}, but other sites have {theirs[:6]}. {advice}",
                f"The column {self._name!r} has other {what} than at other sites, which have {theirs[:6]}. {advice}",
            )

    def _check_unit(self, own: Values, really: str) -> None:
        """Another unit multiplies all values by one factor. Another population mostly has another relative spread."""
        other = self._told[self._median_site] if self._median_site else Values()
        if not (own.logs and other.logs and own.numbers and other.numbers) or own.logs.count < 5:
            return
        shift = abs(own.logs.mean - other.logs.mean)
        spreads = sorted((own.logs.deviation, other.logs.deviation))
        rescaled = spreads[1] < 2.5 * spreads[0] and shift > (3.2 if shift < math.log(30) else 2.2) * sum(spreads) / 2
        apart = abs(own.numbers.mean - other.numbers.mean) > 10 * (own.numbers.deviation + other.numbers.deviation)
        if shift > math.log(1.8) and (rescaled or apart):
            advice = f"Convert it to their unit. {really}, or give its range in the schema."
            raise CellError(
                f"The column {self._name!r} has the mean {own.numbers.mean:,.4g}, but {other.numbers.mean:,.4g} at "
                f"{self._median_site!r}. {advice}",
                f"The column {self._name!r} seems to have another unit than at {self._median_site!r}. {advice}",
            )

    def _others(self, site: str) -> tuple[Counter[str], int]:
        """How many other sites have each category, and how many have told any."""
        return self._holders - Counter(self._keys.get(site, ())), len(self._keys.keys() - {site})

    def _other_pair(self, site: str, own: Values) -> list[str]:
        """Return the others' two values, if every site has two but this one's differ, as 1 and 2 do from 0 and 1."""
        holders, others = self._others(site)
        pair = [key for key, count in holders.items() if 2 * count >= others]
        everywhere = all(len(each.categories) == 2 for each in self._told.values() if each.numbers)
        differs = len(own.categories) == len(pair) == 2 and _keys(own) != set(pair)
        return sorted(pair) if everywhere and differs and min(c.rows for c in own.categories.values()) >= 5 else []

    def _other_spelling(self, site: str, own: Values) -> list[str]:
        """The other sites' categories, if this site seems to have its own words for them."""
        holders, others = self._others(site)
        keys = _keys(own)
        rows = sum(each.rows for each in own.categories.values())
        if not others or not keys:
            return []
        shared = sorted(key for key, count in holders.items() if 2 * count > others)
        if not keys & holders.keys():
            # Where no two sites have a value in common, as with local wards, this one need not either.
            mostly_named = 2 * own.unnamed < rows and len(keys) <= max(20, rows / 5)
            expected = len(shared) > 1 and (len(keys) > 1 or others > 1 or self._plan.is_target(self._name))
            return shared if expected and mostly_named else self._respelled(keys, shared)
        lacking = [key for key in shared if key not in keys]
        new = {key for key, each in own.categories.items() if key not in holders and each.rows >= max(5, 0.1 * rows)}
        new &= keys
        swapped = others > 1 and len(keys) == len(shared) == len(holders) and len(new) == len(lacking) and rows >= 30
        return lacking if swapped else self._respelled(new, lacking)

    def _respelled(self, new: set[str], lacking: list[str]) -> list[str]:
        """Return the categories that this site is `lacking`, and of which one of its `new` ones seems a variant."""

        def alike(one: str, other: str) -> bool:
            if one[-1].isdigit() or other[-1].isdigit():  # such as 02101 after a spreadsheet has dropped its zero
                return numbers.of_text(one) == numbers.of_text(other)
            short, long = sorted((one, other), key=len)
            abbreviated = len(short) == 1 and len(long) > 2 and long.startswith(short)
            letters = ["".join(filter(str.isalnum, each)) for each in (one, other)]
            return abbreviated or letters[0] == letters[1] or (len(short) > 4 and _similar(one, other))

        return [key for key in lacking[:50] if any(alike(key, each) for each in new)]


def _similar(one: str, other: str) -> bool:
    """Whether two single words are about one letter apart. Phrases are not, since ward a and ward b differ."""
    return len(one.split()) <= 1 and len(other.split()) <= 1 and SequenceMatcher(None, one, other).ratio() > 0.88


def _keys(values: Values) -> set[str]:
    keys = set(values.categories)
    return {BOOLEAN.get(key, key) for key in keys}
