"""The ways in which dates, weeks and months are written."""

import functools
import re
import unicodedata
from typing import Any

# English, German, French, Spanish, Italian, Portuguese, Dutch, Scandinavian and Polish, without
# accents. A name may be cut to three letters or more, if that leaves only one month.
_MONTH_NAMES = [
    "january janner jaenner janvier enero gennaio janeiro januari styczen stycznia",
    "february fevrier febrero febbraio fevereiro februari luty lutego",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca",
    "april avril abril aprile kwiecien kwietnia",
    "may mayo maggio maio mei maja",
    "june juni juin junio giugno junho czerwiec czerwca",
    "july juli juillet julio luglio julho lipiec lipca",
    "august aout agosto augustus augusti sierpien sierpnia",
    "september septembre septiembre setiembre settembre setembro wrzesien wrzesnia",
    "october oktober octobre octubre ottobre outubro pazdziernika",
    "november novembre noviembre novembro listopada",
    "december dezember decembre diciembre dicembre dezembro desember grudzien grudnia",
]
ENGLISH_MONTHS = [names.split()[0] for names in _MONTH_NAMES]

WORD = r"[^\W\d_]{3,}"
_MONTH = rf"(?P<b>{WORD})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<a>\d\d?)(?:st|nd|rd|th|er|º|°)?"
_GAP = r"(?: del? |[-,./ ]*)"
_WEEK = r"(?P<mark>[KEC]?W|wk|week)"
_ZONE = r"(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:[T ,]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?{_ZONE}?)?"
# With a month's name, a is the day, b the month and c the year. In a period, a is the year.
_DAYS = {
    "year-first": rf"(?P<a>\d{{4}})(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d\d?)\.?{_CLOCK}",
    "year-last": rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{{4}}|\d\d){_CLOCK}",
    "day and month name": rf"{_WEEKDAY}{_DAY}{_GAP}{_MONTH}{_GAP}(?P<c>\d{{4}}|\d\d){_CLOCK}",
    "month name and day": rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}(?:, ?|[-/ ])(?P<c>\d{{4}}){_CLOCK}",
    "year, month name and day": rf"(?P<c>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}{_CLOCK}",
}
_PERIODS = {
    "week": rf"(?P<a>\d{{4}})[-_/ ]?{_WEEK}[- ]?(?P<b>\d\d?)",
    "week and year": rf"{_WEEK} ?(?P<b>\d\d?)(?:, |[-/ ])(?P<a>\d{{4}})",
    "year and number": r"(?P<a>\d{4})[-/](?P<b>\d\d?)",
    "number and year": r"(?P<b>\d\d?)/(?P<a>\d{4})",
    "year and month": r"(?P<a>\d{4})[- ]?M(?P<b>\d\d?)",
    "month name and year": rf"{_MONTH}(?: del? |, |[-/ ]?)(?P<a>\d{{4}})",
    "year and month name": rf"(?P<a>\d{{4}})[-/ ]?{_MONTH}",
    "month name and number": rf"{_MONTH}(?:[-/ '’]| ['’])(?P<a>\d\d)",
}
SHAPES = {name: re.compile(shape, re.IGNORECASE) for name, shape in (_DAYS | _PERIODS).items()}


@functools.lru_cache(maxsize=1024)
def month_number(name: str) -> int | None:
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", name.lower().strip(". ")))
    found = [
        k + 1
        for k, names in enumerate(_MONTH_NAMES)
        if any(full.startswith(plain) for full in names.split())
    ]
    return found[0] if len(found) == 1 and len(plain) >= 3 else None


def named_month(name: str, shape: str) -> int | None:
    """Between a day and a year, three English letters are enough, whatever follows them."""
    short = name[:3].lower()
    lenient = shape in _DAYS and any(month.startswith(short) for month in ENGLISH_MONTHS)
    return month_number(short if lenient else name)


def match_shape(written: str, shape: str) -> re.Match[str] | None:
    match = SHAPES[shape].fullmatch(" ".join(written.split()))  # spaces of any kind
    return None if match and "name" in shape and not named_month(match["b"], shape) else match


def shape_of(cell: Any) -> str | None:
    written = str(cell).strip()
    return next((shape for shape in SHAPES if match_shape(written, shape)), None)


def is_date(cell: Any) -> bool:
    """Whether a cell is written as a day, a week or a month."""
    return shape_of(cell) is not None


def is_day(cell: Any) -> bool:
    return shape_of(cell) in _DAYS
