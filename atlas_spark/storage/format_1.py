"""The migration from format 1, which named classes by their modules."""

from typing import Any

from atlas_spark.tags import CLASSES

_TAGS = {
    "context.effects:Effects": "effects",
    "context.ranges:Ranges": "covariate_ranges",
    "context.regression:Centring": "centring",
    "context.regression:Regression": "regression",
    "factorization.descent:Factorization": "factorization",
    "factorization.descent:Objective": "objective",
    "factorization.factors:Factors": "factors",
    "factorization.rivals:Rivals": "rivals",
    "factorization.tuning:Candidate": "search_candidate",
    "models.atlas.model:Memory": "paper_state",
    "models.atlas.model:PaperModel": "paper_model",
    "models.layered.affinities:Affinities": "affinities",
    "models.layered.backbone:Backbone": "backbone",
    "models.layered.corrector:Corrector": "corrector",
    "models.layered.layers:Layers": "layers",
    "models.layered.lifts:Lifts": "lifts",
    "models.layered.lifts:Response": "response",
    "models.layered.memory:Memory": "memory",
    "models.layered.model:LayeredModel": "layeredmodel",
    "models.layered.network:Network": "network",
    "models.layered.newcomers:Newcomers": "newcomers",
    "models.layered.promotions:Scales": "scales",
    "models.layered.seasons:Seasons": "seasons",
    "models.layered.sizes:Sizes": "sizes",
    "models.layered.timeline:Timeline": "timeline",
    "models.training:NamedFit": "named_fit",
    "packing.keys:Keys": "keys",
    "packing.layout:Layout": "block_layout",
    "packing.layout:Splits": "splits",
    "panel.axis:Axis": "axis",
    "panel.axis:Covariances": "covariances",
    "panel.calendar:Calendar": "calendar",
    "panel.panel:Axes": "axes",
    "panel.panel:Covariate": "covariate",
    "prediction.digest:Digest": "recent_history",
    "prediction.fitted:Fitted": "fitted_model",
    "prediction.fitted:FittedSplit": "fitted_split",
    "prediction.fitted:Memory": "block_state",
    "prediction.fitted:Predictor": "predictor",
    "prediction.intervals:Calibration": "conformal_intervals",
    "prediction.outlook:Notable": "notable_pairs",
    "prediction.summary:Summary": "series_summary",
    "temporal.lstm:Lstm": "lstm",
    "temporal.sarima:Order": "sarima_order",
    "temporal.sarima:Sarima": "sarima",
    "temporal.sarima:SeriesModel": "sarima_series",
}
_RENAMED = {
    "prediction.fitted:Memory": {"of_model": "model_state"},
    "prediction.fitted:Predictor": {"newcomer_chance": "new_pair_chance"},
    "prediction.fitted:FittedSplit": {
        "trials": "holdouts",
        "choice": "hyperparameters",
        "choice_age": "hyperparameters_age",
    },
}


def migrate(name: str, fields: dict[str, Any]) -> Any:
    renamed = _RENAMED.get(name, {})
    return CLASSES[_TAGS[name]](**{renamed.get(field, field): value for field, value in fields.items()})
