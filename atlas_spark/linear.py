"""Linear algebra on stacks of small matrices."""

from collections.abc import Callable

import numpy as np

from atlas_spark.arrays import FloatArray

Operator = Callable[[FloatArray], FloatArray]


def apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Multiply each matrix of a stack by its own vector: (n, i, j) and (n, j) give (n, i)."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def solve(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Solve each linear system of a stack: (n, k, k) and (n, k) give (n, k)."""
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def quadratic(matrices: FloatArray, rights: FloatArray, vectors: FloatArray) -> float:
    """Return the sum of x' A x - 2 b' x over a stack, with A in `matrices`, b in `rights` and x in `vectors`."""
    return float(np.sum(vectors * (apply(matrices, vectors) - 2 * rights)))


def conjugate_gradients(
    matrix: Operator, inverses: FloatArray, right: FloatArray, steps: int, tolerance: float, floor: float = 0.0
) -> FloatArray:
    """Solve matrix(x) = right, preconditioned by an inverse for each row of x.

    It stops when the residual's preconditioned square is `tolerance` times that of `right`, or times `floor`.
    SciPy's takes flat vectors, and renamed its tolerance between the versions that are supported.
    """
    solution, residual = np.zeros_like(right), right
    direction = apply(inverses, residual)
    size = np.vdot(residual, direction)
    small = tolerance * max(float(size), floor)
    for _ in range(steps):
        if size <= small:
            break
        image = matrix(direction)
        bend = np.vdot(direction, image)
        if bend <= 0:
            break
        solution = solution + size / bend * direction
        residual = residual - size / bend * image
        preconditioned = apply(inverses, residual)
        size, last_size = np.vdot(residual, preconditioned), size
        direction = preconditioned + size / last_size * direction
    return solution
