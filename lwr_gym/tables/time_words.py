"""The names in a time stamp: weekdays, months and zones."""

import re

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.notes import Notes
from lwr_gym.tables.units import HOUR
from lwr_gym.text import listing

_WEEKDAY = (
    r"(?i)^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
    r"|mo|di|mi|do|fr|sa|so|ma|wo|vr|za|zo|\w+[dt]ag|mittwoch|\w+di|dimanche)\b[.,]*\s+"
)
# English, German, Dutch, French, Spanish and Italian, by their first letters.
_MONTHS = {
    "Jan": "j[aä]n|ene|gen", "Feb": "f[eé][bv]", "Mar": "m[aä]r|mr[zt]|maa", "Apr": "a[pvb]r",
    "May": "ma[yig]|mei", "Jun": "jui?n|giu", "Jul": "jui?l|lug", "Aug": "aug|ao[uû]|ago",
    "Sep": "se[pt]", "Oct": "o[ckt]t", "Nov": "nov", "Dec": "d[eéi][cz]",
}  # fmt: skip
_ZONE = r"(?<=[\dMm]) ?[ \[]([A-Z]{1,4}T|UTC|MSK|MES?Z|[A-Z][A-Za-z]+/[\w/]+)\]?(?=$| \d{4}$)"
# Only differences are used, so it does no harm that CST is China's time too.
_HOURS_EAST = {
    "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5,
    "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "ACST": 9.5, "ACDT": 10.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_TIDYING = (
    (_WEEKDAY, ""),
    (r"(?i)(?<=\d)(?:st|nd|rd|th)\b|\s(?:at|um|of|de|uhr)\b", ""),
    (r"^(.*?) (\d\d?:\d\d\S*(?: [AaPp][Mm])?(?: [-+]\d{4})?) (\d{4})$", r"\1 \3 \2"),  # year last
    (r"(?<=\d{4}):(?=\d\d:\d\d)", " "),  # 04MAR2025:05:00
)


def plain(text: pd.Series, place: str, notes: Notes) -> tuple[pd.Series, Floats]:
    """The stamps without weekdays and zones' names, and the seconds by which each is ahead."""
    ahead = np.zeros(len(text))
    worded = text.str.contains(r"^[^\W\d]{2}|[^\W\d]{3}").to_numpy(dtype=bool)
    if not worded.any():
        return text, ahead
    part = text[worded].str.replace(r"\s*\(.*\)$", "", regex=True)
    ahead[worded] = _ahead(part.str.extract(_ZONE)[0], place, notes)
    for form, replacement in ((_ZONE, ""), *_TIDYING):
        part = part.str.replace(form, replacement, regex=True)
    return text.mask(worded, part), ahead


def english(dates: pd.Series) -> pd.Series:
    def month(word: re.Match[str]) -> str:
        found = (name for name, start in _MONTHS.items() if re.match(start, word[1], re.I))
        return f" {next(found, word[1])} "

    spelt = dates.str.replace(r"(?:\. ?|[-/ ])?([^\W\d_]{3,})\.?[-/ ]?", month, regex=True)
    return spelt.str.strip()


def _ahead(zones: pd.Series, place: str, notes: Notes) -> Floats | float:
    names = list(zones.dropna().unique())
    if len(names) < 2:
        return 0.0
    if set(names) - set(_HOURS_EAST):
        raise ValueError(
            f"{place} mixes the time zones {listing(names)}, whose difference is not known. Write "
            "them as offsets, such as +01:00."
        )
    notes.add(
        "read_as", f"{place} has times in {listing(names)}. All were put on the clock of the first."
    )
    hours = (zones.map(_HOURS_EAST) - _HOURS_EAST[names[0]]).fillna(0)
    return np.array(HOUR * hours, dtype=np.float64)
