"""Describes the packed sales for the user, and warns about suspect input."""

import numpy as np

from atlas_spark.packing.fiscal import fiscal_facts
from atlas_spark.packing.survey import Survey
from atlas_spark.panel import Axes, PanelStatistics

_GAPPY = 0.2  # warn when more than this share of the cells inside series have no row


def describe(axes: Axes, stats: PanelStatistics, survey: Survey) -> dict[str, str]:
    """Return facts about the sales for display, such as the calendar and the counts, as text by heading."""
    calendar = axes.calendar
    first, last = calendar.label(0), calendar.label(calendar.periods - 1)
    facts = {
        "calendar": f"{calendar.periods:,} {calendar.noun}s from {first} to {last}",
        **fiscal_facts(calendar),
        "rows": f"{survey.rows:,}",
        "stores": f"{np.count_nonzero(stats.store_rows):,}",
        "products": f"{np.count_nonzero(stats.product_rows):,}",
        "series": f"{stats.series:,}, {stats.rows / stats.series / calendar.periods:.0%} filled",
        "total sales": f"{survey.total:,.2f}",
    }
    for name, axis in (("regions", axes.stores), ("product groups", axes.products)):
        if axis.group_names:
            shown = ", ".join(axis.group_names[:8]) + ", ..." * (len(axis.group_names) > 8)
            facts[name] = f"{len(axis.group_names):,} ({shown})"
    if axes.covariates:
        facts["covariates"] = ", ".join(covariate.name for covariate in axes.covariates)
    if off := dict.fromkeys(covariate.column for covariate in axes.covariates if covariate.blank_is_off):
        facts["blank means off in"] = ", ".join(off)
    if sites := axes.sites:
        located, rivals = np.count_nonzero(sites.is_located & ~sites.is_rival), np.count_nonzero(sites.is_rival)
        facts |= {
            name: f"{count:,}" for name, count in (("stores with coordinates", located), ("rivals", rivals)) if count
        }
    if schedule := axes.schedule:
        lives = schedule.stores, schedule.products
        counts = {
            "recurring events": len(schedule.recurring),
            "one-offs": len(schedule.one_offs),
            "closures": len(schedule.closures),
            "first days": sum(np.isfinite(each.starts).sum() for each in lives),
            "last days": sum(np.isfinite(each.stops).sum() for each in lives),
            "likes": sum((each.likes >= 0).sum() for each in lives),
        }
        facts["schedule"] = ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count) or "empty"
    return facts


def input_warnings(
    axes: Axes, stats: PanelStatistics, survey: Survey, packed_rows: int, planned_rows: int
) -> list[str]:
    """Return warnings about duplicate rows, empty or negative sales, and gaps in the history.

    `packed_rows` is the number of the survey's rows that fall on the calendar, and `planned_rows` that of the
    rows with an empty target after it.
    """
    calendar, warnings = axes.calendar, []
    cells = int(stats.period_input_rows.sum())
    if packed_rows > cells:
        warnings.append(
            f"{packed_rows:,} rows were added up into {cells:,} cells, as {packed_rows - cells:,} share a store, "
            f"product and {calendar.noun} with another. Covariates were averaged."
        )
    if survey.empty > planned_rows:
        warnings.append(f"{survey.empty - planned_rows:,} rows with an empty sales cell count as absent.")
    if survey.negative:
        warnings.append(f"{survey.negative:,} rows have negative sales, taken as returns.")
    if len(absent := np.flatnonzero(stats.period_input_rows == 0)):
        warnings.append(
            f"{len(absent):,} of the {calendar.noun}s have no rows at all, first {calendar.label(absent[0])}. "
            f"They stay on the calendar, as {'zeros' if stats.period_filled.any() else 'gaps'}."
        )
    if not stats.zeros and (gaps := 1 - stats.rows / stats.spanned) > _GAPPY:
        warnings.append(
            f"No row is zero, and {gaps:.0%} of the cells inside series have none, so a forecast means "
            '"if it sells". If an absent row means no sales, pass --absent zero.'
        )
    return warnings
