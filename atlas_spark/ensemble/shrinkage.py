"""Least squares whose coefficients depart from the chain's to a product's, a store's and a series' own.

Each departure has a ridge, counted in periods of the member's own data: with a ridge of 20, a product needs 20
periods to move halfway. Its stores share their promotions and their weather, so more stores earn it no more trust.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.linear import solve


@dataclass(frozen=True)
class Ridges:
    chain: float
    product: float
    store: float
    series: float


@dataclass(frozen=True)
class Evidence:
    """Normal equations of some series, stores or products."""

    grams: FloatArray  # (members, terms, terms)
    moments: FloatArray  # (members, terms)
    units: FloatArray  # (members,) the weight of one period

    @staticmethod
    def width(terms: int) -> int:
        return terms * terms + terms + 1

    def packed(self) -> FloatArray:
        """(members, width), to be added up."""
        count, terms = self.moments.shape
        return np.column_stack([self.grams.reshape(count, terms * terms), self.moments, self.units])

    @classmethod
    def unpacked(cls, values: FloatArray, terms: int) -> "Evidence":
        grams = values[:, : terms * terms].reshape(len(values), terms, terms)
        return cls(grams, values[:, terms * terms : -1], values[:, -1])

    @classmethod
    def join(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls.unpacked(np.concatenate([part.packed() for part in parts]), parts[0].moments.shape[1])

    def added_up(self, codes: IntArray) -> "Evidence":
        return Evidence.unpacked(add_up(codes, self.packed(), int(codes.max()) + 1), self.moments.shape[1])

    def beyond(self, coefficients: FloatArray) -> "Evidence":
        """The equations of what these (members, terms) coefficients leave unexplained."""
        return replace(self, moments=self.moments - np.einsum("mij,mj->mi", self.grams, coefficients))

    def solve(self, ridge: float, least_unit: float = 0.0) -> FloatArray:
        rounding = 1e-5 * np.einsum("mkk->m", self.grams) + 1e-9
        diagonal = (ridge * (self.units + least_unit) + rounding).astype(np.float64)
        grams = self.grams + diagonal[:, None, None] * np.eye(self.moments.shape[1])
        return solve(grams, self.moments).astype(np.float32)


def product_coefficients(products: Evidence, ridges: Ridges) -> FloatArray:
    """(products, terms). A product without sales gets the chain's."""
    everyone = np.zeros(len(products.units), np.int32)
    chain = products.added_up(everyone).solve(ridges.chain)[everyone]
    typical = products.units.sum() / max(np.count_nonzero(products.units), 1)
    return chain + products.beyond(chain).solve(ridges.product, 0.1 * typical)


def series_coefficients(series: Evidence, start: FloatArray, stores: IntArray, ridges: Ridges) -> FloatArray:
    """(series, terms), from their products' coefficients. All series of these stores must be given."""
    codes = np.unique(stores, return_inverse=True)[1]
    start = start + series.beyond(start).added_up(codes).solve(ridges.store)[codes]
    # A series that sells little is noisier than its weight says. Sales are in units of their mean.
    return start + series.beyond(start).solve(ridges.series, 0.3)
