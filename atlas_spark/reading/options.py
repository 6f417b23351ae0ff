"""The user's options for reading a file, for what cannot be inferred from the file itself."""

import codecs
import re
from dataclasses import dataclass
from typing import Literal

from atlas_spark.errors import SettingsError

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_DECIMAL_NAMES = {"point": ".", "dot": ".", "comma": ","}
_DATE_FIELDS = {"YYYY": "%Y", "YY": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"}
_DATE_FIELDS |= {"DD": "%d", "D": "%d", "WW": "%V"}


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading a table, each inferred from the file where it is None.

    `header_row` counts from 1.
    """

    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    date_format: str | None = None
    bad_rows: Literal["fail", "skip"] = "fail"

    def __post_init__(self) -> None:
        tidiers = {"encoding": _encoding, "separator": _separator, "decimal": _decimal, "date_format": _date_format}
        for name, tidy in tidiers.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, tidy(getattr(self, name)))


def _encoding(given: str) -> str:
    try:
        b"\xff".decode(given, "replace")  # unlike a look-up, this also refuses codecs that are not for text
    except (LookupError, ValueError):
        raise SettingsError(f'--encoding "{given}" is unknown. Try utf-8, utf-16 or cp1252.') from None
    return codecs.lookup(given).name


def _separator(given: str) -> str:
    separator = _SEPARATOR_NAMES.get(given.lower(), given)
    if len(separator) != 1 or not separator.isascii() or separator.isalnum() or separator in '"\r\n\0':
        raise SettingsError(f'--separator is one character such as ";", or the word tab, not "{given}".')
    return separator


def _decimal(given: str) -> str:
    mark = _DECIMAL_NAMES.get(given.lower(), given)
    if mark not in (".", ","):
        raise SettingsError(f'--decimal is "." or ",", not "{given}".')
    return mark


def _date_format(given: str) -> str:
    if given.lower() in ("excel", "period"):
        return given.lower()
    pattern = given
    if "%" not in given:
        pattern = re.sub("|".join(_DATE_FIELDS), lambda field: _DATE_FIELDS[field[0]], given.upper())
    fields = re.findall("%(.?)", pattern)
    known = set(fields) <= set("YyGmbBdjVaAHIMSfpzZ") and len(set(fields)) == len(fields)
    if not known or not set(fields) & set("YyG"):
        raise SettingsError(
            f"--date-format is a pattern with a year, such as DD/MM/YYYY or %d/%m/%Y, or one of the words "
            f'excel and period, not "{given}".'
        )
    return pattern
