"""`simulate`: write seeded synthetic sales as Delta tables."""

from dataclasses import replace
from typing import Any

from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import SettingsError
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.declaration import Settings
from atlas_spark.settings.secrets import redact
from atlas_spark.simulation import PRESETS, write_simulation
from atlas_spark.workflows.context import Outcome, required


def simulate(
    settings: Settings,
    progress: ProgressLog,
    preset: str,
    fill: float | None = None,
    strength: float | None = None,
    turnover: float | None = None,
) -> Outcome:
    if preset not in PRESETS:
        raise SettingsError(f'There is no preset "{preset}". Choose one of {", ".join(PRESETS)}.')
    scenario, output = PRESETS[preset], required(settings, "output")
    given = {"fill": fill, "competition": strength, "turnover": turnover}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    scenario = replace(scenario, seed=settings.seed, **changes)
    with progress.stage("Simulate"):
        rows = write_simulation(Runtime(settings).spark(), scenario, output)
    return Outcome({"simulated rows": f"{rows:,}", "tables": f"sales, stores and products in {redact(output)}"})
