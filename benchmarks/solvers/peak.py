"""How fast this core multiplies float32 matrices, and how many of those operations a sweep needs."""

import time

import numpy as np

from atlas_spark.atlas.factorization.equations import width


def sgemm_rate(size: int = 2000, repeats: int = 10) -> float:
    """Operations a second, at the best of the repeats."""
    left, right, result = np.random.default_rng(0).random((3, size, size), np.float32)
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        np.matmul(left, right, out=result)
        seconds.append(time.perf_counter() - started)
    return 2 * size**3 / min(seconds)


def sweep_operations(series: int, weeks: int, rank: int) -> int:
    """Of the sweep as dense matrix products: in each of two passes, a multiplication and an addition a term."""
    return 2 * 2 * series * weeks * width(rank)
