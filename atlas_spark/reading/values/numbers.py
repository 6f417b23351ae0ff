"""Parses numbers as people write them: 1.234,50, $12.50, (12.50), 15%, NA, yes."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.reading.cells import Converted, falses, is_missing, through_distinct, trues

_TRUE = ("true", "yes", "y", "t", "wahr", "vrai", "verdadero")
_FALSE = ("false", "no", "n", "f", "falsch", "faux", "falso")
_CODES = "USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
_CURRENCY = rf"(?:(?:US|AU|CA|NZ|HK|[ACRS])?\p{{Sc}}|{_CODES}|kr\.?|zł|Kč|Fr\.|Rs\.?)"
_SPACES = "[\u00a0\u202f\u2009]"


@dataclass(frozen=True)
class Numbers:
    """Reads a column as float64. With no `decimal`, no comma is accepted.

    `wary` also refuses values like 1.234, which are ambiguous when the sample showed no decimal mark.
    """

    decimal: str | None = None
    wary: bool = False
    type = pa.float64()

    def problem(self, cell: str) -> str:
        """Say what is wrong with a bad cell, pointing to --decimal if another decimal mark would read it."""
        if any(Numbers(mark)(pa.array([cell])).bad is None for mark in ".,"):
            return "is not a number written like the others (see --decimal)"
        return "is not a number"

    def __call__(self, cells: pa.Array) -> Converted:
        if not pa.types.is_string(cells.type):
            return _finite(cells)
        if self.decimal != "," and not (self.wary and trues(pc.match_substring(cells, "."))):
            try:
                return _finite(cells.cast(pa.float64()))
            except pa.ArrowInvalid:
                pass
        return through_distinct(cells, self._read)

    def _read(self, text: pa.Array) -> Converted:
        bare = _bare(text)
        percent = pc.ends_with(bare, "%")
        bare = pc.replace_substring_regex(bare, " ?%$", "")
        fits = pc.match_substring_regex(bare, _grammar(self.decimal))
        if self.wary:
            fits = pc.and_not(fits, pc.match_substring_regex(bare, r"^[-+]?[1-9]\d{0,2}\.\d{3}$"))
        digits = pc.if_else(fits, bare, None)
        digits = pc.replace_substring_regex(digits, r"^\+|[ '.]" if self.decimal == "," else r"^\+|[ ',]", "")
        values = pc.replace_substring(digits, ",", ".").cast(pa.float64())
        values = pc.if_else(percent, pc.divide(values, 100.0), values)
        values = pc.coalesce(pc.if_else(pc.is_finite(values), values, None), flags(text))
        return Converted(values, pc.and_not(pc.is_null(values), pc.or_(is_missing(text), is_missing(bare))))


@dataclass(frozen=True)
class DecimalEvidence:
    """The counts of a column's distinct values that parse only with a decimal point, and only with a comma."""

    point: int
    comma: int
    either: str | None  # a value such as 1.234, which reads both ways

    @property
    def mark(self) -> str | None:
        return None if self.point == self.comma else "." if self.point > self.comma else ","


def decimal_evidence(text: pa.Array) -> DecimalEvidence:
    text = pc.unique(text.filter(pc.match_substring_regex(text, "[.,]")))
    bare = pc.replace_substring_regex(_bare(text), " ?%$", "")
    point, comma = (pc.match_substring_regex(bare, _grammar(mark)) for mark in ".,")
    both = text.filter(pc.and_(point, comma))
    return DecimalEvidence(trues(point) - len(both), trues(comma) - len(both), both[0].as_py() if len(both) else None)


def flags(text: pa.Array) -> pa.Array:
    """Parse yes/no text as floats: 1 for TRUE or yes, 0 for FALSE or no, and otherwise null."""
    found = pc.index_in(pc.ascii_lower(pc.utf8_trim_whitespace(text)), pa.array(_TRUE + _FALSE))
    return pc.less(found, len(_TRUE)).cast(pa.float64())


def _finite(cells: pa.Array) -> Converted:
    if pa.types.is_decimal(cells.type):
        # Arrow's direct cast can be off in the last digit, which would make 0.07 differ from a file's 0.07.
        cells = cells.cast(pa.string())
    values = cells.cast(pa.float64(), safe=False)
    if not pa.types.is_floating(cells.type) and not pa.types.is_string(cells.type):
        return Converted(values, None)
    finite = pc.is_finite(values)
    if not falses(finite):
        return Converted(values, None)
    return Converted(pc.if_else(finite, values, None), pc.is_inf(values).fill_null(False))


def _bare(text: pa.Array) -> pa.Array:
    """Take off the currency, and bring a sign that is written as brackets or at the end to the front."""
    text = pc.utf8_trim_whitespace(text)
    dressed = pc.invert(pc.match_substring_regex(text, r"^-?[\d.,]*$").fill_null(True))
    bare = text.filter(dressed)
    # Only full-width digits are normalised: it would also make 122 of a 12 with a footnote's raised 2.
    bare = pc.if_else(pc.match_substring_regex(bare, "[\uff10-\uff19]"), pc.utf8_normalize(bare, "NFKC"), bare)
    for pattern, replacement in (
        (_SPACES, " "),
        ("\u2019", "'"),
        ("[\u2212\u2013]", "-"),
        ('^="(.*)"$|^\'(.+)', r"\1\2"),
        (rf"^([-+(]?) *{_CURRENCY} *(.+)$|^(.+?) *{_CURRENCY}([-)]?)$", r"\1\2\3\4"),
        (r"^\( *([^()]*?) *\)$|^([^-]+?) ?-$|^- +(.+)$", r"-\1\2\3"),
    ):
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    return pc.replace_with_mask(text, dressed, bare)


def _grammar(decimal: str | None) -> str:
    point = "," if decimal == "," else r"\."
    group = {".": ",", ",": r"\.", None: " "}[decimal]
    whole = [r"\d+", *(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (group, " ", "'"))]
    if decimal == ".":
        whole.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # lakhs and crores
    return rf"^[-+]?(?:(?:{'|'.join(whole)})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d{{1,3}})?$"
