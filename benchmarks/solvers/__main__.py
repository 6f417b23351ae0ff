"""Time the factorization against SPLATT, Spark MLlib and TensorLy on simulated sales. Use an idle machine."""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from atlas_spark.panel.panel import Panel
from atlas_spark.simulation import PRESETS
from benchmarks.scoring import publish
from benchmarks.solvers import atlas, peak, splatt
from benchmarks.solvers.problem import Problem, first_reaching, seconds_a_sweep

SWEEPS = 10
RANKS = (10, 20, 40)
TENSORLY_SECONDS = 30
NEAR = 1.01  # times the lowest held-out error that both solvers reach

# The first has the paper's share of cells. In the second every store carries every product, which suits
# a solver that works on the dense tensor.
SPARSE = replace(PRESETS["blades"], stores=472, rows=3_000_000)
DENSE = replace(PRESETS["photography"], rows=2_637_000)


def against_splatt(program: Path, preset: str, folder: Path) -> Iterator[dict[str, object]]:
    problem = Problem.simulated(PRESETS[preset])
    panel = atlas.pack(problem)
    splatt.write(problem, folder)
    for rank in RANKS:
        ours = atlas.solve(problem, panel, rank, SWEEPS)
        theirs, updates = splatt.solve(problem, program, folder, rank, SWEEPS)
        yield {
            "rank": rank,
            **_sweeps(
                problem, "SPLATT", seconds_a_sweep(ours), ours[-1].rmse, seconds_a_sweep(theirs), theirs[-1].rmse
            ),
            "times faster, its loss pass left out": updates / seconds_a_sweep(ours),
        }


def against_mllib(preset: str, folder: Path, rank: int = 20) -> Iterator[dict[str, object]]:
    """Both on Spark, with every core and one block for each."""
    from atlas_spark.engines.session import get_session
    from atlas_spark.engines.spark import SparkEngine
    from benchmarks.solvers import mllib

    problem, engine = Problem.simulated(PRESETS[preset]), SparkEngine(get_session())
    local = atlas.pack(problem, engine.cores())
    # The shuffle leaves the blocks on the executors in the form that packing does.
    sent = engine.distribute(local.blocks.collect())
    blocks = sent.regroup(lambda block: [(block.number, block)], lambda _, only: only[0], engine.cores())
    ours = atlas.solve(problem, Panel.of(local.axes, blocks), rank, SWEEPS)
    engine.close()
    theirs = mllib.solve(problem, engine.spark, folder, rank, SWEEPS)
    yield {"rank": rank, **_sweeps(problem, "MLlib", seconds_a_sweep(ours), ours[-1].rmse, *theirs)}


def against_tensorly(rank: int = 20) -> Iterator[dict[str, object]]:
    from benchmarks.solvers import tensorly

    for scenario in (SPARSE, DENSE):
        problem = Problem.simulated(scenario)
        ours = atlas.solve(problem, atlas.pack(problem), rank, 3 * SWEEPS)
        theirs = tensorly.solve(problem, rank, TENSORLY_SECONDS)
        lowest = [min(point.rmse for point in progress) for progress in (ours, theirs)]
        goal = NEAR * max(lowest)
        our_point, their_point = first_reaching(ours, goal), first_reaching(theirs, goal)
        yield {
            "rank": rank,
            "rows": len(problem.training.sales),
            "share of cells": scenario.rows / (scenario.stores * scenario.products * scenario.weeks),
            "ATLAS seconds": our_point.seconds,
            "ATLAS RMSE": our_point.rmse,
            "TensorLy seconds": their_point.seconds,
            "TensorLy RMSE": their_point.rmse,
            "times faster": their_point.seconds / our_point.seconds,
            "ATLAS lowest RMSE": lowest[0],
            "TensorLy lowest RMSE": lowest[1],
        }


def against_sgemm(rank: int = 20) -> Iterator[dict[str, object]]:
    problem = Problem.simulated(replace(PRESETS["blades"], rows=10_500_000))
    panel = atlas.pack(problem)
    ours, rate = atlas.solve(problem, panel, rank, SWEEPS), peak.sgemm_rate()
    achieved = peak.sweep_operations(panel.stats.series, problem.shape[2], rank) / seconds_a_sweep(ours)
    yield {
        "rank": rank,
        "rows": len(problem.training.sales),
        "seconds a sweep": seconds_a_sweep(ours),
        "RMSE": ours[-1].rmse,
        "dense GFLOP/s in that time": achieved / 1e9,
        "sgemm GFLOP/s": rate / 1e9,
        "share": achieved / rate,
    }


def _sweeps(
    problem: Problem, peer: str, seconds: float, rmse: float, peer_seconds: float, peer_rmse: float
) -> dict[str, object]:
    return {
        "rows": len(problem.training.sales),
        "ATLAS seconds a sweep": seconds,
        "ATLAS RMSE": rmse,
        f"{peer} seconds a sweep": peer_seconds,
        f"{peer} RMSE": peer_rmse,
        "times faster": peer_seconds / seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    parser.add_argument("peers", nargs="+", choices=["splatt", "mllib", "tensorly", "sgemm"])
    parser.add_argument("--splatt", type=Path, help="the installed program, built from SPLATT's sc16 branch")
    parser.add_argument("--preset", default="frozen-pizza", choices=PRESETS, help="the data for SPLATT and MLlib")
    arguments = parser.parse_args()
    if "splatt" in arguments.peers and not (arguments.splatt and arguments.splatt.is_file()):
        parser.error("give the path of an installed splatt with --splatt")
    with tempfile.TemporaryDirectory() as folder:
        studies = {
            "splatt": against_splatt(arguments.splatt, arguments.preset, Path(folder)),
            "mllib": against_mllib(arguments.preset, Path(folder)),
            "tensorly": against_tensorly(),
            "sgemm": against_sgemm(),
        }
        for peer in arguments.peers:
            with threadpool_limits(1):
                publish(f"solvers-{peer}", pd.DataFrame(studies[peer]))


if __name__ == "__main__":
    main()
