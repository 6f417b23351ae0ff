"""A small neural network for weighted regression.

Boosted trees did no better in its place. They also jump when a split changes, so that sales in cents and in dollars
gave different forecasts; a smooth function trained on a fixed schedule does not.
"""

from itertools import pairwise

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.tags import stored

_WIDTHS = (64, 32)
_BATCH = 512
_EPOCHS = 3
_FEWEST_STEPS = 100
_RATE = 0.004
_DECAY = 0.7
_LARGEST_ERROR = 5.0  # in standard deviations; beyond it an error pulls no harder
_LARGEST_INPUT = 5.0
_CORNER = 0.01


@stored("network")
class Network:
    centres: FloatArray  # (inputs,)
    spreads: FloatArray  # (inputs,)
    weights: tuple[FloatArray, ...]  # for each layer, (inputs, outputs)
    biases: tuple[FloatArray, ...]
    output_scale: float

    def predict(self, inputs: FloatArray) -> FloatArray:
        """From (rows, inputs) to (rows,)."""
        return self.activations(self.standardised(inputs))[-1][:, 0] * np.float32(self.output_scale)

    def standardised(self, inputs: FloatArray) -> FloatArray:
        return np.clip((inputs - self.centres) / self.spreads, -_LARGEST_INPUT, _LARGEST_INPUT)

    def activations(self, standardised: FloatArray) -> list[FloatArray]:
        """The inputs, and then the outputs of each layer."""
        found = [standardised]
        for depth, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            sums = found[-1] @ weights + biases
            found.append(sums if depth == len(self.weights) else _smooth_ramp(sums))
        return found


def fit_network(inputs: FloatArray, targets: FloatArray, weights: FloatArray, seed: int) -> Network:
    """Least squares by AdamW, with a rate that falls to zero."""
    random = np.random.default_rng(seed)
    widths = (inputs.shape[1], *_WIDTHS, 1)
    # The last layer starts at zero, so the network starts by predicting nothing.
    start = [random.standard_normal(shape) / np.sqrt(shape[0]) * (shape[1] > 1) for shape in pairwise(widths)]
    network = Network(
        inputs.mean(axis=0, dtype=np.float64).astype(np.float32),
        inputs.std(axis=0, dtype=np.float64).astype(np.float32) + np.float32(0.02),
        tuple(matrix.astype(np.float32) for matrix in start),
        tuple(np.zeros(width, np.float32) for width in widths[1:]),
        float(np.sqrt(np.average(targets**2, weights=weights))) + 1e-9,
    )
    inputs, targets = network.standardised(inputs), (targets / network.output_scale).astype(np.float32)
    weights = (weights / weights.mean() / _BATCH).astype(np.float32)
    parameters = (*network.weights, *network.biases)
    means, squares = ([np.zeros_like(values) for values in parameters] for _ in range(2))
    steps = max(_FEWEST_STEPS, _EPOCHS * len(inputs) // _BATCH)
    order = np.concatenate([random.permutation(len(inputs)) for _ in range(steps * _BATCH // len(inputs) + 1)])
    for step, rows in enumerate(order[: steps * _BATCH].reshape(steps, _BATCH), 1):
        gradients = _gradients(network, inputs[rows], targets[rows], weights[rows])
        rate = _RATE * (1 - step / (steps + 1))
        for values, gradient, mean, square in zip(parameters, gradients, means, squares, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            values -= rate * (mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-5) + _DECAY * values)
    return network


def _gradients(network: Network, inputs: FloatArray, targets: FloatArray, weights: FloatArray) -> list[FloatArray]:
    """Of the layers' weights, and then of their biases."""
    *layers, outputs = network.activations(inputs)
    errors = np.clip(outputs - targets[:, None], -_LARGEST_ERROR, _LARGEST_ERROR) * weights[:, None]
    of_weights: list[FloatArray] = []
    of_biases: list[FloatArray] = []
    for depth in reversed(range(len(layers))):
        of_weights.insert(0, layers[depth].T @ errors)
        of_biases.insert(0, errors.sum(axis=0))
        if depth:
            errors = (errors @ network.weights[depth].T) * _slope_at(layers[depth])
    return of_weights + of_biases


def _smooth_ramp(sums: FloatArray) -> FloatArray:
    """max(x, 0) with its corner rounded."""
    return (sums + np.sqrt(sums * sums + np.float32(_CORNER))) / 2


def _slope_at(ramped: FloatArray) -> FloatArray:
    squares = ramped * ramped
    return squares / (squares + np.float32(_CORNER / 4))
