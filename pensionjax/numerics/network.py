"""A small neural network made of arrays alone, so that it can be saved without pickle."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array


class Network(eqx.Module):
    """A perceptron with smooth hidden layers, for inputs of order one. Its output starts at zero."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    def __init__(self, inputs: int, outputs: int, *, key: Array, width: int = 16, depth: int = 2) -> None:
        shapes = list(itertools.pairwise([inputs, *[width] * depth]))
        draws = [
            jax.random.normal(jax.random.fold_in(key, layer), (rows + 1, columns), jnp.float32).astype(float)
            for layer, (rows, columns) in enumerate(shapes)
        ]
        # The first row of each draw is the bias. The output layer is all zeros.
        self.weights = (*(draw[1:] for draw in draws), jnp.zeros((width if depth else inputs, outputs)))
        self.biases = (*(draw[0] / 2 for draw in draws), jnp.zeros(outputs))

    def __call__(self, features: Array) -> Array:
        """The outputs for one vector of features, at their precision."""
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if layer:
                features = jnp.tanh(features)
            # Scaling here, not in the weights, lets one learning rate suit every layer.
            weight, bias = weight.astype(features.dtype), bias.astype(features.dtype)
            features = jnp.matmul(features, weight, precision="highest") / len(weight) ** 0.5 + bias
        return features
