"""A small neural network for weighted regression.

It is a smooth function that is trained on a fixed schedule, so sales in cents and in dollars give the same correction.
"""

from itertools import pairwise

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.ensemble import tuning
from atlas_spark.tags import stored

_CACHED_ROWS = 2048  # whose activations fit the processor's cache


@stored("network")
class Network:
    centres: FloatArray  # (inputs,)
    spreads: FloatArray  # (inputs,)
    weights: tuple[FloatArray, ...]  # for each layer, (inputs, outputs)
    biases: tuple[FloatArray, ...]
    output_scale: float
    largest_input: float = tuning.LARGEST_INPUT
    corner: float = tuning.RAMP_CORNER

    def predict(self, inputs: FloatArray) -> FloatArray:
        """Return one value for each row of (rows, inputs)."""
        chunks = np.array_split(inputs, len(inputs) // _CACHED_ROWS + 1)
        outputs: FloatArray = np.concatenate([self.activations(self.standardised(each))[-1][:, 0] for each in chunks])
        return outputs * np.float32(self.output_scale)

    def standardised(self, inputs: FloatArray) -> FloatArray:
        return np.clip((inputs - self.centres) / self.spreads, -self.largest_input, self.largest_input)

    def activations(self, standardised: FloatArray) -> list[FloatArray]:
        """The inputs, and then the outputs of each layer. The activation is max(x, 0) with its corner rounded."""
        found = [standardised]
        for depth, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            sums = found[-1] @ weights + biases
            is_last = depth == len(self.weights)
            found.append(sums if is_last else (sums + np.sqrt(sums * sums + np.float32(self.corner))) / 2)
        return found


def fit_network(inputs: FloatArray, targets: FloatArray, weights: FloatArray, seed: int) -> Network:
    """Minimise the weighted squared error by AdamW, with a learning rate that falls to zero."""
    random = np.random.default_rng(seed)
    widths = (inputs.shape[1], *tuning.HIDDEN_WIDTHS, 1)
    # The last layer starts at zero, so the network starts by predicting nothing.
    start = [random.standard_normal(shape) / np.sqrt(shape[0]) * (shape[1] > 1) for shape in pairwise(widths)]
    network = Network(
        inputs.mean(axis=0, dtype=np.float64).astype(np.float32),
        inputs.std(axis=0, dtype=np.float64).astype(np.float32) + np.float32(tuning.LEAST_INPUT_SPREAD),
        tuple(matrix.astype(np.float32) for matrix in start),
        tuple(np.zeros(width, np.float32) for width in widths[1:]),
        float(np.sqrt(np.average(targets**2, weights=weights))) + 1e-9,
    )
    inputs, targets = network.standardised(inputs), (targets / network.output_scale).astype(np.float32)
    weights = (weights / weights.mean() / tuning.BATCH).astype(np.float32)
    parameters = (*network.weights, *network.biases)
    means, squares = ([np.zeros_like(values) for values in parameters] for _ in range(2))
    steps = max(tuning.FEWEST_STEPS, tuning.EPOCHS * len(inputs) // tuning.BATCH)
    order = np.concatenate([random.permutation(len(inputs)) for _ in range(steps * tuning.BATCH // len(inputs) + 1)])
    for step, rows in enumerate(order[: steps * tuning.BATCH].reshape(steps, tuning.BATCH), 1):
        gradients = _gradients(network, inputs[rows], targets[rows], weights[rows])
        rate = tuning.LEARNING_RATE * (1 - step / (steps + 1))
        for values, gradient, mean, square in zip(parameters, gradients, means, squares, strict=True):
            mean += (1 - tuning.ADAM_MEAN_DECAY) * (gradient - mean)
            square += (1 - tuning.ADAM_SQUARE_DECAY) * (gradient**2 - square)
            size = np.sqrt(square / (1 - tuning.ADAM_SQUARE_DECAY**step))
            values -= rate * (mean / (size + 1e-5) + tuning.WEIGHT_DECAY * values)
    return network


def _gradients(network: Network, inputs: FloatArray, targets: FloatArray, weights: FloatArray) -> list[FloatArray]:
    """Backpropagate the errors, to the gradients of the layers' weights and then of their biases."""
    *layers, outputs = network.activations(inputs)
    errors = np.clip(outputs - targets[:, None], -tuning.LARGEST_ERROR, tuning.LARGEST_ERROR) * weights[:, None]
    of_weights: list[FloatArray] = []
    of_biases: list[FloatArray] = []
    for depth in reversed(range(len(layers))):
        of_weights.insert(0, layers[depth].T @ errors)
        of_biases.insert(0, errors.sum(axis=0))
        if depth:
            squares = layers[depth] * layers[depth]
            errors = (errors @ network.weights[depth].T) * (squares / (squares + np.float32(network.corner / 4)))
    return of_weights + of_biases
