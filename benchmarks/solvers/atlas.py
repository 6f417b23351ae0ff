"""This package's descent, without penalties, as the other solvers have none."""

import time

from atlas_spark.atlas.factorization.descent import Factorization, Objective, SweepSchedule, descend
from atlas_spark.panel.panel import Panel
from benchmarks.panels import packed
from benchmarks.solvers.problem import RIDGE, Problem, Progress


def pack(problem: Problem, blocks: int = 1) -> Panel:
    return packed(problem.training.cells, problem.training.sales, problem.shape, blocks=blocks)


def solve(problem: Problem, panel: Panel, rank: int, sweeps: int) -> list[Progress]:
    steps, started = [], time.perf_counter()

    def keep(fit: Factorization) -> None:
        steps.append((time.perf_counter() - started, fit.factors))

    descend(panel, Objective(rank, RIDGE), SweepSchedule(tolerance=0, max_sweeps=sweeps), on_sweep=keep)
    return [Progress(at, problem.rmse([f.stores, f.products, f.scale * f.weeks])) for at, f in steps]
