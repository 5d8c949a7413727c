"""A small network, one step of one episode at a time, forwards and backwards.

With memory, its input is the observation and its own last outputs, followed by running means of
both: see policies/memory.py.
"""

import math
from typing import Any, NamedTuple

from lwr_gym.arrays import Integers, Singles
from lwr_gym.jit import kernel


class Net(NamedTuple):
    """The last three are by episode and step, and hold the layers side by side."""

    sizes: Integers  # of the input, and of each layer's output
    weights: Singles  # each layer's matrix, a row for each input and then one for the bias
    transposed: Singles  # the same, with a row for each output, and without the bias
    mean: Singles
    scale: Singles
    rates: Singles  # of the running means
    features: Singles  # scratch: the input before it is standardised, or the gradient by that
    inputs: Singles  # of each layer, and a 1
    by_outputs: Singles
    outputs: Singles  # of the last layer, after its tanh


@kernel()
def _add_product(x: Singles, matrix: Singles, y: Singles) -> None:
    """y += x · matrix. Four rows at once spare three of four passes through y."""
    width, whole = len(y), len(x) - len(x) % 4
    for i in range(0, whole, 4):
        a, b, c, d = x[i], x[i + 1], x[i + 2], x[i + 3]
        p, q = matrix[i * width :], matrix[(i + 1) * width :]
        r, s = matrix[(i + 2) * width :], matrix[(i + 3) * width :]
        for j in range(width):
            y[j] += (a * p[j] + b * q[j]) + (c * r[j] + d * s[j])
    for i in range(whole, len(x)):
        a, p = x[i], matrix[i * width :]
        for j in range(width):
            y[j] += a * p[j]


@kernel(inline=True)
def _remember(net: Net, episode: int, step: int, observed: int) -> None:
    """Complete the `features`, which begin with the observation."""
    features, size = net.features, len(net.features) // (len(net.rates) + 1)
    for i in range(size - observed):
        features[observed + i] = net.outputs[episode, step - 1, i] if step else 0.0
    for index, rate in enumerate(net.rates):
        means = features[(index + 1) * size :]
        for i in range(size):
            means[i] = means[i] + rate * (features[i] - means[i]) if step else features[i]


@kernel(entry=False)
def act(net: Net, episode: int, step: int, observed: int) -> None:
    """From the observation at the start of `features` to the step's `outputs`."""
    _remember(net, episode, step, observed)
    inputs, last = net.inputs[episode, step], len(net.sizes) - 2
    for i in range(len(net.features)):
        inputs[i] = (net.features[i] - net.mean[i]) * net.scale[i]
    start = weight = 0
    for layer in range(last + 1):
        stop, width = start + net.sizes[layer] + 1, net.sizes[layer + 1]
        made = net.outputs[episode, step] if layer == last else inputs[stop : stop + width]
        for j in range(width):
            made[j] = 0.0
        _add_product(inputs[start:stop], net.weights[weight:], made)
        if layer < last:
            for j in range(width):
                made[j] = made[j] if made[j] > 0 else 0.0
        start, weight = stop, weight + (stop - start) * width
    outputs = net.outputs[episode, step]
    for j in range(len(outputs)):
        outputs[j] = math.tanh(outputs[j])


@kernel(entry=False)
def pull_back(net: Net, episode: int, step: int, by_action: Any, observed: int) -> None:
    """From the gradient by a step's action to that by its observation, at the start of `features`.

    They must still hold what the next step left there, or zeros after the last.
    """
    inputs, by, by_features = net.inputs[episode, step], net.by_outputs[episode, step], net.features
    outputs, size = net.outputs[episode, step], len(by_features) // (len(net.rates) + 1)
    stop, end, weight = len(by), len(inputs), len(net.transposed)
    for j in range(len(outputs)):
        worth = by_action[j] if j < len(by_action) else 0.0
        worth += by_features[observed + j] if observed < size else 0.0
        by[stop - len(outputs) + j] = worth * (1 - outputs[j] * outputs[j])
    for i in range(size):
        by_features[i] = 0.0
    for index, rate in enumerate(net.rates):
        for i in range((index + 1) * size, (index + 2) * size):
            by_features[i] *= 1 - rate
    for layer in range(len(net.sizes) - 2, -1, -1):
        width, start = net.sizes[layer], stop - net.sizes[layer + 1]
        end, weight = end - width - 1, weight - width * (stop - start)
        earlier = by[start - width : start] if layer else by_features
        for i in range(width if layer else 0):
            earlier[i] = 0.0
        _add_product(by[start:stop], net.transposed[weight:], earlier)
        given = inputs[end:]
        for i in range(width if layer else 0):
            earlier[i] = earlier[i] if given[i] > 0 else 0.0
        stop = start
    for index, rate in enumerate(net.rates):
        by_means = by_features[(index + 1) * size :]
        for i in range(size):
            by_features[i] += rate * by_means[i]
