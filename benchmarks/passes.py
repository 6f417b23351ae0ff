"""Sweeps on Spark with two cores against one, on one packed table of `benchmarks.scale`.

    python -m benchmarks.passes --work DIR [--data full]

For one core, every process is pinned to it and the blocks are read by one task at a time. Linux only.
The two take turns, so that neither alone meets a cold JVM or a slow minute of the machine.
"""

import argparse
import os
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

from atlas_spark.atlas.factorization.descent import Objective, SweepSchedule, descend
from atlas_spark.engines.runtime import Runtime
from atlas_spark.packing.inputs import InputTables
from atlas_spark.packing.pack import pack
from atlas_spark.panel.panel import Panel
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.loading import make_settings
from benchmarks.scale import SCENARIOS, simulated
from benchmarks.scoring import publish

ROUNDS = 4


def pin(cores: set[int]) -> None:
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.Error):
            for thread in process.threads():
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(thread.id, cores)


def seconds_a_sweep(panel: Panel, rank: int, sweeps: int) -> tuple[float, float]:
    """The median after a first sweep that warms up, and the last loss."""
    ends: list[float] = []
    schedule = SweepSchedule(tolerance=0, max_sweeps=sweeps + 1)
    fit = descend(panel, Objective(rank), schedule, on_sweep=lambda _: ends.append(time.perf_counter()))
    return float(np.median(np.diff(ends))), fit.losses[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--data", choices=SCENARIOS, default="full")
    arguments, settings = parser.parse_args(), make_settings({"engine": "spark"})
    data, cores = simulated(arguments.work.absolute(), arguments.data), sorted(os.sched_getaffinity(0))
    panel = pack(
        InputTables(str(data / "sales"), str(data / "stores")), settings, Runtime(settings), ProgressLog()
    ).panels[0]
    serial = replace(panel, blocks=replace(panel.blocks, frame=panel.blocks.frame.coalesce(1)))
    rows = []
    for _ in range(ROUNDS):
        row = {}
        for name, count, each in (("two cores", 2, panel), ("one core", 1, serial)):
            pin(set(cores[:count]))
            with threadpool_limits(1):
                row[name], row[f"loss on {name}"] = seconds_a_sweep(each, 20, sweeps=3)
        rows.append({**row, "speed": row["one core"] / row["two cores"]})
    publish("passes", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
