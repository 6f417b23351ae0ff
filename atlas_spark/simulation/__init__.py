"""Seeded synthetic sales, with seasons, trends, launches, promotions, openings, closings and competition planted."""

from atlas_spark.simulation.scenario import PRESETS, Scenario
from atlas_spark.simulation.tables import SimulatedFrames, simulate_frames, write_simulation

__all__ = ["PRESETS", "Scenario", "SimulatedFrames", "simulate_frames", "write_simulation"]
