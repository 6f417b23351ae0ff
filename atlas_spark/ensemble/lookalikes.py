"""What a store or a product without sales should be like, from the attributes that it shares with others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.panel.axis import Axis

_MOST_WORDS = 300
_RIDGES = (1e6, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3)  # the first ignores the attributes


@dataclass(frozen=True)
class Lookalikes:
    traits: sparse.csr_matrix  # (members, traits): the group, words and labels as flags, and numbers

    @classmethod
    def of(cls, axis: Axis) -> "Lookalikes":
        numbers: list[FloatArray] = [np.zeros((len(axis), 0))]
        labels = [pd.Series(axis.groups).astype(str).radd("group ")]
        for place, column in enumerate(axis.attributes.columns):
            values = column.to_pandas()
            if pa.types.is_floating(column.type):
                numbers.append(_standardised(values)[:, None])
            else:
                text = values.dropna().astype(str).str.lower()
                words = text[text.str.contains(" ")].str.split().explode().dropna()
                labels += [text.radd(f"{place} is "), words.radd(f"{place} has ")]
        flags = _flags(pd.concat(labels), len(axis))
        return cls(sparse.hstack([flags, sparse.csr_matrix(np.column_stack(numbers))], "csr"))

    def completed(self, values: FloatArray, known: BoolArray) -> FloatArray:
        """(members, n) with the unknown members' predicted."""
        return values if known.all() else np.where(known[:, None], values, self.predict(values, known))

    def predict(self, values: FloatArray, known: BoolArray) -> FloatArray:
        """A ridge regression of the known members' (members, n) values. Cross-validation sets the ridge."""
        count = int(known.sum())
        if not count:
            return np.zeros_like(values)
        mean, traits = values[known].mean(axis=0), self.traits[known]
        targets, centre = values[known] - mean, np.asarray(traits.mean(axis=0)).ravel()
        spectrum, basis = np.linalg.eigh((traits.T @ traits).toarray() - count * np.outer(centre, centre))
        moments = basis.T @ (traits.T @ targets)

        def generalised_error(ridge: float) -> float:
            explained = np.sum(moments**2, axis=1) @ ((spectrum + 2 * ridge) / (spectrum + ridge) ** 2)
            freedom = count - 1 - 1.4 * np.sum(spectrum / (spectrum + ridge))  # 1.4 guards against overfitting
            return float((np.sum(targets**2) - explained) / freedom**2) if freedom > 0.5 else np.inf

        coefficients = basis @ (moments / (spectrum + min(_RIDGES, key=generalised_error))[:, None])
        predicted = mean + self.traits @ coefficients - centre @ coefficients
        bounded: FloatArray = np.clip(predicted, values[known].min(axis=0), values[known].max(axis=0))
        return bounded


def _standardised(values: pd.Series) -> FloatArray:
    measured = np.log(values) if values.min() > 0 else values
    scores: FloatArray = ((measured - measured.mean()) / measured.std()).fillna(0).clip(-4, 4).to_numpy()
    return scores


def _flags(labels: pd.Series, members: int) -> sparse.csr_matrix:
    """`labels` is indexed by member. Only the commonest that two members share are kept."""
    codes, names = pd.factorize(labels, sort=True)
    flags = sparse.csc_matrix((np.ones(len(codes)), (labels.index, codes)), (members, len(names))).sign()
    counts = np.diff(flags.indptr)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_WORDS]
    return flags[:, commonest[counts[commonest] > 1]].tocsr()
