"""The report's section on anomalies: what the fit set aside, by kind, and the largest cases that it found itself."""

from dataclasses import dataclass

import pandas as pd

from atlas_spark.report.findings import Findings
from atlas_spark.report.timelines import member_names
from atlas_spark.storage.tables.anomalies import anomaly_column

_KINDS = {
    "stock_out": "Stock-out",
    "closed": "Closed",
    "off_season": "Out of season",
    "outlier": "Outlier",
    "one_off": "One-off",
    "level_shift": "Level shift",
    "ramp_up": "Ramp-up",
}


@dataclass(frozen=True)
class Entry:
    """A kind of anomaly with all its runs, or one run."""

    kind: str
    subject: str  # who told of a kind, or the pair of a run
    when: str  # how many runs a kind has, or the periods of a run
    actual: float
    expected: float


def set_aside(findings: Findings) -> tuple[list[Entry], list[Entry]]:
    """Return the totals by kind and the largest runs. Both are empty if nothing was set aside."""
    if (found := findings.anomalies) is None:
        return [], []
    kinds = [
        Entry(
            _KINDS[row["kind"]],
            "Your tables" if row["declared"] else "The fit",
            f"{row['runs']:,}",
            row["actual"],
            row["expected"],
        )
        for row in sorted(found.by_kind.to_pylist(), key=lambda row: (row["declared"], -row["runs"], row["kind"]))
    ]
    keys, rows = findings.fitted.keys, found.largest
    columns = (rows[anomaly_column(keys, name)].to_pylist() for name in ("kind", "periods", "actual", "expected"))
    runs = [
        Entry(_KINDS[kind], name, _when(first, periods, findings), actual, expected)
        for name, first, kind, periods, actual, expected in zip(
            member_names(findings.fitted, "pair", rows), rows[keys.time].to_pylist(), *columns, strict=True
        )
    ]
    return kinds, runs


def _when(first: str, periods: int, findings: Findings) -> str:
    calendar = findings.fitted.axes.calendar
    label = f"{(day := pd.Timestamp(first)).day} {day:%b %Y}" if calendar.labelled == "dates" else first
    return label if periods == 1 else f"{periods:,} {calendar.noun}s from {label}"
