"""A Tucker factorization of the store x product x time tensor, in its store mode.

The store factors span the leading singular vectors of the stores' assortments, which are found by subspace iteration.
Any slice of time, projected onto them, gives product factors: their product is what stores like this one sold of the
product in that slice. A task has whole products, so only the store factors are ever added up or sent around.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.assortment.snapshots import SLICES, Snapshot


@dataclass(frozen=True)
class StoreFactors:
    """What the tasks share of the stores at one origin."""

    sums: FloatArray  # (stores, SLICES)
    basis: FloatArray  # (stores, rank) orthonormal, of the assortments over `scales`

    @property
    def scales(self) -> FloatArray:
        """Divide the stores' rows, so that the largest stores do not take all the factors. They are (stores, 1)."""
        scales: FloatArray = (self.sums[:, SLICES.index("count_slow"), None] + 1) ** np.float32(0.25)
        return scales

    @property
    def loadings(self) -> FloatArray:
        return self.basis * self.scales

    def iterated(self, snapshot: Snapshot) -> FloatArray:
        """A bundle's part of the next basis, before it is made orthonormal."""
        matrix = snapshot.matrix(np.sqrt((snapshot.slices["count_slow"] + snapshot.slices["count_long_run"]) / 2))
        image: FloatArray = matrix.T @ (matrix @ (self.basis / self.scales)) / self.scales
        return image

    def with_basis(self, image: FloatArray) -> "StoreFactors":
        """Keep the directions that the image really has. The others would be rounding errors."""
        vectors, values, _ = np.linalg.svd(image, full_matrices=False)
        return StoreFactors(self.sums, (vectors * (values > 1e-4 * values[0])).astype(np.float32))

    def of_products(self, snapshot: Snapshot, name: str) -> FloatArray:
        """The bundle's (products, rank) factors in the roots of a slice."""
        factors: FloatArray = snapshot.matrix(np.sqrt(snapshot.slices[name])) @ (self.basis / self.scales)
        return factors

    def fits(self, snapshot: Snapshot, names: tuple[str, ...], rows: IntArray) -> dict[str, FloatArray]:
        """Some pairs' values in each slice, as the other stores alone suggest them."""
        stores, places = snapshot.history.pairs.stores[rows], snapshot.products[1][rows]
        own, leverage = self.loadings[stores], np.sum(self.basis**2, axis=1).clip(0, tuning.LARGEST_LEVERAGE)[stores]
        fits = {}
        for name in names:
            fit = np.einsum("pk,pk->p", own, self.of_products(snapshot, name)[places])
            fits[name] = (np.maximum(fit - leverage * np.sqrt(snapshot.slices[name][rows]), 0) / (1 - leverage)) ** 2
        return fits
