"""The competition penalty of one group, and the Gauss-Newton solver of least squares under that penalty.

For a group's factors P and target covariance Sigma, let S = Sigma^(-1/2) and U = S (P - row means). The penalty
is a weight times the sum of |U U'| off the diagonal, with |x| smoothed to sqrt(x^2 + smoothing^2) - smoothing.

Fixing the signs, as the paper does, gives an indefinite system whose steps can raise the loss. Reweighted
Gauss-Newton steps have the same gradient and a positive definite system.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.linear import apply, conjugate_gradients, quadratic

_CG_STEPS, _CG_TOLERANCE = 20, 1e-4
_HALVINGS = 20


@dataclass(frozen=True)
class Group:
    """The stores or products that compete with each other, and the target covariance of their factors."""

    members: IntArray  # (n,) sorted positions on the axis, two or more
    correlation: float = 0.0  # of every pair, unless there is a whitener
    whitener: FloatArray | None = None  # (n, n) Sigma^(-1/2)

    def whiten(self, factors: FloatArray) -> FloatArray:
        """Return U = S (factors - row means), the group's centred and whitened factors.

        S and the centring commute, and both are symmetric.
        """
        centred = factors - factors.mean(axis=1, keepdims=True)
        if self.whitener is not None:
            return np.asarray(self.whitener @ centred)
        # A common correlation has one eigenvalue along the group's mean, and another across it.
        along, across = 1 + (len(factors) - 1) * self.correlation, 1 - self.correlation
        whitened: FloatArray = centred * across**-0.5 + centred.mean(axis=0) * (along**-0.5 - across**-0.5)
        return whitened

    def penalty(self, factors: FloatArray, smoothing: float) -> float:
        return float(np.sum(np.hypot(_off_diagonal(self.whiten(factors)), smoothing) - smoothing))


@dataclass(frozen=True)
class GroupProblem:
    """The penalised least squares problem of one group.

    It is to minimise the sum over members of x' A x - 2 b' x, plus `weight` times the group's penalty.
    """

    group: Group
    grams: FloatArray  # (n, rank, rank) positive definite
    moments: FloatArray  # (n, rank)
    weight: float
    smoothing: float

    def objective(self, factors: FloatArray) -> float:
        penalty = self.group.penalty(factors, self.smoothing)
        return quadratic(self.grams, self.moments, factors) + self.weight * penalty

    def solve(self, current: FloatArray, steps: int) -> FloatArray:
        """Take up to `steps` Gauss-Newton steps, and return factors whose objective is no higher than at `current`."""
        inverses = np.linalg.inv(self.grams)
        starts = current, apply(inverses, self.moments)
        objective, best = min((self.objective(start), number) for number, start in enumerate(starts))
        factors = starts[best]
        for _ in range(steps):
            step = self._gauss_newton_step(factors)
            for _ in range(_HALVINGS):
                if (lower := self.objective(factors + step)) < objective:
                    break
                step /= 2
            else:
                break
            factors, objective = factors + step, lower
        return factors

    def _gauss_newton_step(self, factors: FloatArray) -> FloatArray:
        whiten = self.group.whiten
        u = whiten(factors)
        sigma = _off_diagonal(u)
        weights = self.weight / np.hypot(sigma, self.smoothing)
        np.fill_diagonal(weights, 0)
        gradient = apply(self.grams, factors) - self.moments + whiten((weights * sigma) @ u)

        def curvature(step: FloatArray) -> FloatArray:
            change = u @ whiten(step).T
            return apply(self.grams, step) + whiten((weights * (change + change.T)) @ u)

        # Each member's own share of the penalty's curvature joins A: under a heavy weight it is the larger part.
        own = (weights @ (u[:, :, None] * u[:, None, :]).reshape(len(u), -1)).reshape(self.grams.shape)
        own += 1e-12 * np.einsum("mkk->m", own)[:, None, None] * np.eye(u.shape[1])
        inverses = np.linalg.inv(self.grams + own)
        return conjugate_gradients(curvature, inverses, -gradient, _CG_STEPS, _CG_TOLERANCE)


def _off_diagonal(whitened: FloatArray) -> FloatArray:
    sigma = whitened @ whitened.T
    np.fill_diagonal(sigma, 0)
    return sigma
