"""The penalty of a whole axis: its groups, their target covariances, and the ALS step that solves its members."""

from dataclasses import dataclass, replace

import numpy as np

from atlas_spark import limits
from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.atlas.factorization.equations import Equations, steadied
from atlas_spark.atlas.factorization.penalty import Group, GroupProblem
from atlas_spark.errors import InputError
from atlas_spark.linear import solve
from atlas_spark.panel.axis import Axis, Covariances, members_by_group

_STEPS_A_SWEEP = 2  # each sweep starts from the last, so a few are enough
_SOLVE_NUMBERS = 1 << 17  # matrix entries solved at a time, so that they stay in the cache


@dataclass(frozen=True)
class Penalty:
    """The ridge and the competition penalty of one axis, in the units of the scaled loss."""

    ridge: float
    weight: float = 0.0
    groups: tuple[Group, ...] = ()
    smoothing: float = 1.0

    def value(self, factors: FloatArray) -> float:
        competition = sum(group.penalty(factors[group.members], self.smoothing) for group in self.groups)
        return self.ridge * float(np.sum(factors**2)) + self.weight * competition

    def smoothed(self, factors: FloatArray, share: float) -> "Penalty":
        """Return a copy whose smoothing is `share` of the mean whitened variance of `factors`.

        At rank 1 that variance is zero, hence the floor.
        """
        if not self.groups:
            return self
        variances = np.concatenate([np.sum(g.whiten(factors[g.members]) ** 2, axis=1) for g in self.groups])
        return replace(self, smoothing=max(share * float(variances.mean()), 1e-12))

    def solve(self, equations: Equations, factors: FloatArray) -> FloatArray:
        """Solve the penalised normal equations, and return the (members, rank) new factors.

        The equations must hold all of a group's members, or none.
        """
        rank, members = factors.shape[1], equations.members
        solved, alone = factors[members], np.ones(len(members), bool)

        def system(rows: IntArray) -> tuple[FloatArray, FloatArray]:
            return steadied(*equations.take(rows).unpack(rank, self.ridge), solved[rows])

        present = np.zeros(len(factors), bool)
        present[members] = True
        for group in self.groups:
            if present[group.members[0]]:
                rows = np.searchsorted(members, group.members)
                problem = GroupProblem(group, *system(rows), self.weight, self.smoothing)
                solved[rows], alone[rows] = problem.solve(solved[rows], _STEPS_A_SWEEP), False
        lone = np.flatnonzero(alone)
        for rows in np.array_split(lone, len(lone) * rank**2 // _SOLVE_NUMBERS + 1):
            solved[rows] = solve(*system(rows))
        return solved


def groups_of(axis: Axis, has_rows: BoolArray, rivalry: float) -> tuple[Group, ...]:
    """Return the competition groups of an axis, each with its target covariance.

    In a group of n, a rivalry c above zero gives each pair the correlation -c / (n - 1), and one below zero gives it
    -c.

    Where the axis has a covariance for a pair, that is used instead.
    """
    groups, given = [], axis.covariances
    for number, members in members_by_group(np.where(has_rows, axis.groups, -1)):
        name = axis.group_names[number]
        if len(members) > limits.GROUP:
            raise InputError(
                f'The group "{name}" has {len(members):,} members, and the penalty takes {limits.GROUP:,}. '
                "Use a finer grouping column, or set the penalty's weight to 0."
            )
        group = Group(members, -rivalry / (len(members) - 1) if rivalry > 0 else -rivalry)
        groups.append(group if given is None else _with_covariances(group, given, name))
    return tuple(groups)


def _with_covariances(group: Group, given: Covariances, name: str) -> Group:
    inside = np.isin(given.first, group.members) & np.isin(given.second, group.members)
    if not inside.any():
        return group
    target = np.full((len(group.members),) * 2, group.correlation)
    np.fill_diagonal(target, 1)
    first, second = (np.searchsorted(group.members, side[inside]) for side in (given.first, given.second))
    target[first, second] = target[second, first] = given.values[inside]
    values, vectors = np.linalg.eigh(target)
    if values[0] <= 1e-8 * values[-1]:
        raise InputError(
            f'The covariances of the group "{name}" cannot all hold: their matrix is not positive definite '
            f"(its least eigenvalue is {values[0]:.3g}). Move them towards zero."
        )
    return replace(group, whitener=(vectors / np.sqrt(values)) @ vectors.T)
