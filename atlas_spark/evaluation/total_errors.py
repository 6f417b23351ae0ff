"""The errors and the coverage of a backtest's totals. They need every block, so the driver works them out."""

import numpy as np

from atlas_spark.evaluation.error_sums import Sums, added, plain_errors
from atlas_spark.evaluation.scoring import ScoredTotals
from atlas_spark.forecasting.block_forecast import ForecastRequest, Spread
from atlas_spark.forecasting.totals import TotalLevel
from atlas_spark.training.distributions.calibration import Calibration


def total_errors(
    totals: dict[tuple[int, str], ScoredTotals],
    levels: dict[str, TotalLevel],
    calibrations: dict[int, dict[int, Calibration]],
    request: ForecastRequest,
) -> dict[str, Sums]:
    """The sums of each level over all windows, each with one member. `calibrations` is by window and by split.

    A total without any forecast, such as a new store's, is not scored. Nor is a period in which nothing sold.
    """
    found: dict[str, Sums] = {}
    for (periods, name), scored in totals.items():
        level, expected = levels[name], scored.forecast.expected
        quantiles = scored.forecast.quantiles(
            level.key, calibrations[periods], request.probabilities, request.allow_negative
        )
        is_scored = np.isin(np.arange(len(expected)), scored.forecast.present)[:, None] & scored.actual.any(axis=0)
        cells = np.nonzero(is_scored)
        ends = Spread.of(request, quantiles, expected).take(*cells).ends
        own = plain_errors(expected[None, is_scored], scored.actual[cells], ends)
        own = {measure: values.sum(axis=0, keepdims=True) for measure, values in own.items()}
        found[name] = added(found[name], own) if name in found else own
    return {name: found[name] for name, level in levels.items() if level.is_shown and name in found}
