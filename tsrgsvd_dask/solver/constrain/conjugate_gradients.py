"""Preconditioned conjugate gradients on a block of vectors that are held in this process."""

from collections.abc import Callable

import numpy as np

from ...dense.arrays import Array, ratio

Product = Callable[[Array], Array]


def dots(X: Array, Y: Array) -> Array:
    return np.einsum("ij,ij->j", X.conj(), Y).real


def conjugate_gradients(
    multiply: Product, precondition: Product, R: Array, tolerance: float, most: int
) -> tuple[Array, bool]:
    """Y with ``multiply(Y) ≈ R``, and whether each column's preconditioned residual fell by ``tolerance``."""
    direction = precondition(R)
    Y, energy = np.zeros_like(direction), dots(R, direction)
    goal = tolerance**2 * energy
    for _ in range(most):
        if not (active := energy > goal).any():
            break
        image = multiply(direction)
        length = ratio(energy, dots(direction, image)) * active
        Y += length * direction
        R = R - length * image
        Z = precondition(R)
        before, energy = energy, dots(R, Z)
        direction = Z + ratio(energy, before) * active * direction
    return Y, bool(np.all(energy <= goal))
