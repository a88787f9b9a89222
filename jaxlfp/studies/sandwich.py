"""Sandwich errors, for a composite likelihood whose terms depend on each other.

The covariance is H⁻¹JH⁻¹, where H is the observed information and J is the covariance of the score.
J is estimated from the sums of the scores over independent clusters of terms.

Source: Varin, Reid and Firth, Stat. Sin. 21, 5 (2011).
"""

from collections.abc import Sequence

import numpy as np

# An inflation is a sandwich variance over the plain one, from H alone. True ones go down to about
# 0.3, since contrasts between lags cancel much of their noise. But where a likelihood flattens out,
# toward an infinite friction or a blur of 0, J vanishes faster than H, and the sandwich would give
# a tiny error. So an inflation that falls toward 0 is reflected, and rises to this value instead.
_DEGENERATE_INFLATION = 0.5


def square_root(information: np.ndarray) -> np.ndarray:
    """R, with RᵀR equal to this matrix."""
    eigenvalues, directions = np.linalg.eigh(information)
    return (directions * np.sqrt(np.maximum(eigenvalues, 0.0))).T


def sandwich(
    information: np.ndarray, scores: np.ndarray, clusters: Sequence[np.ndarray]
) -> tuple[np.ndarray, float, int]:
    """The `square_root` of the inverse covariance, the effective number of parameters, and that of
    the clusters.

    `clusters` has the labels of the terms for each data set, in the order of the `scores`.
    """
    numbers = [np.unique(labels, return_inverse=True)[1] for labels in clusters]
    offsets = np.cumsum([0, *(each.max() + 1 for each in numbers)])
    labels, count = np.concatenate(list(map(np.add, numbers, offsets))), offsets[-1]
    sums = np.array([np.bincount(labels, column - column.mean()) for column in scores.T])
    root = square_root(information)
    scaled = np.linalg.pinv(root, 1e-8).T @ sums
    inflations, directions = np.linalg.eigh(scaled @ scaled.T * count / max(count - 1, 1))
    inflations = np.maximum(inflations, _DEGENERATE_INFLATION - inflations)
    return (directions / np.sqrt(inflations)).T @ root, float(inflations.sum()), int(count)
