"""Which member site each new row belongs to, and so whose calibration it gets."""

from collections.abc import Mapping

import numpy as np

from lightning_vrlm.consortium.calibration import Calibration
from lightning_vrlm.tables.coding import Coding
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.tables.profiles import groups_of
from lightning_vrlm.tables.reading import Table

NO_MEMBER = "none"
_FEW_EVENTS = 10


class Members:
    """A table's rows by member site. A row of no member gets the shared model as it is.

    The user's choice comes first. Without one, all rows belong to the folder's owner or to the run's only site. Failing
    that, the table's column of sites decides for each row.

    Args:
        known: The calibrations in the run's folder.
        asked: The user's choice of a site.
        owner: The site whose folder it is.
    """

    def __init__(
        self, known: Mapping[str, Calibration], table: Table, coding: Coding, asked: str | None, owner: str | None
    ) -> None:
        self._known = known
        self._size = len(table)
        self._chosen = asked is not None
        names = {name_key(name): name for name in known}
        everyone = np.ones(len(table), bool)
        self._rows: dict[str, np.ndarray] = {}
        if asked is not None and name_key(asked) in names:
            self._rows = {names[name_key(asked)]: everyone}
        elif asked is not None and name_key(asked) != NO_MEMBER:
            raise ValueError(f"This folder has no calibration for the site {asked!r}. {self._choices(owner)}")
        elif asked is None and (owner in known or len(known) == len(coding.rows) == 1):
            self._rows = {owner or next(iter(known)): everyone}
        elif asked is None and coding.plan.site and name_key(coding.plan.site) in table.columns:
            spellings, places = groups_of(table, (str(coding.plan.site),))
            for place, key in enumerate(map(name_key, spellings.values())):
                if key in names:
                    self._rows[names[key]] = self._rows.get(names[key], False) | (places == place)

    def _choices(self, owner: str | None = None) -> str:
        if not self._known:
            return "Its run was made before version 0.4.0. Repeat that, or resume it for one more step."
        elsewhere = " Another member's is in its own folder." if owner else ""
        return f"Pass --site with one of {list(self._known)[:20]}.{elsewhere}"

    @property
    def _others(self) -> int:
        """The number of rows that belong to no member."""
        return self._size - sum(int(rows.sum()) for rows in self._rows.values())

    def describe(self) -> str:
        """A sentence on whose calibration the scores have."""
        if not self._rows:
            advice = "" if self._chosen or not self._known else f" For a member's patients: {self._choices()}"
            return f"The scores are for a site that took no part.{advice}"
        others = f" {self._others:,} rows are of no member, and get the shared model's." if self._others else ""
        return f"The scores are calibrated to {', '.join(map(repr, list(self._rows)[:20]))}.{others}"

    def shifted(self, outputs: np.ndarray) -> np.ndarray:
        """The outputs, with each member's shift added to its rows."""
        outputs = outputs.copy()
        for name, rows in self._rows.items():
            outputs[rows] += self._known[name].shift
        return outputs

    def risks_by(self, horizon: float, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Cox model's chance of the event by `horizon` or NaN, and a warning, for each row.

        It raises if no row gets a chance.
        """
        if not self._rows:
            raise ValueError(f"--horizon needs a member's baseline hazard, and the sites share none. {self._choices()}")
        risks, notes = np.full(len(outputs), np.nan), np.full(len(outputs), "no member's baseline applies", object)
        for name, rows in self._rows.items():
            own = self._known[name]
            events = own.events_by(horizon)
            if horizon > own.follow_up:
                notes[rows] = f"{name} has followed nobody beyond {own.follow_up:g}"
            elif not events:
                notes[rows] = f"{name} has had no event by then"
            else:
                risks[rows] = -np.expm1(-own.cumulative_hazard(outputs[rows], horizon))
                notes[rows] = f"the risk rests on only {events} events at {name}" if events < _FEW_EVENTS else ""
        if np.isnan(risks).all():
            raise ValueError(f"There is no risk by {horizon:g}, since {notes[0]}. Choose another --horizon.")
        return risks, notes
