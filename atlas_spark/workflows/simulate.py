"""`simulate`: write seeded synthetic sales as Delta tables."""

from dataclasses import replace

from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import SettingsError
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.declaration import Settings
from atlas_spark.settings.secrets import redact
from atlas_spark.simulation import PRESETS, write_simulation
from atlas_spark.workflows.context import Outcome, required


def simulate(
    settings: Settings, progress: ProgressLog, preset: str, fill: float | None = None, strength: float | None = None
) -> Outcome:
    if preset not in PRESETS:
        raise SettingsError(f'There is no preset "{preset}". Choose one of {", ".join(PRESETS)}.')
    scenario, output = PRESETS[preset], required(settings, "output")
    fill, strength = scenario.fill if fill is None else fill, scenario.competition if strength is None else strength
    scenario = replace(scenario, seed=settings.seed, fill=fill, competition=strength)
    with progress.stage("Simulate"):
        rows = write_simulation(Runtime(settings).spark(), scenario, output)
    return Outcome({"simulated rows": f"{rows:,}", "tables": f"sales, stores and products in {redact(output)}"})
