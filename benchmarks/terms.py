"""Problems with no graph, with bounds, with pins or with another penalty, as `field` draws them."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, sparse

from benchmarks.field import blobs, lattice, noisy, on
from benchmarks.work import Work

BETA, FLOOR = 130.0, 1e-10
"""scikit-image's defaults for the weights of an image's edges."""


def plain_nnls(rng: Generator, size: float = 1.0) -> Work:
    """10,000 mixtures of a fifth of 60 positive columns, each read at 96 places. No smoothing."""
    A, shape = rng.random((96, 60)), (int(10_000 * size), 60)
    x = rng.random(shape) * (rng.random(shape) < 0.2)
    return Work(60, np.empty((2, 0), np.int64), np.empty(0), A, noisy(rng, x @ A.T, 0.1))


def few_chords(rng: Generator, size: float = 1.0) -> Work:
    """20 frames of a moving plasma on 60 × 60 cells, from three fans of 32 chords.

    The penalty is on curvature, and the cells outside the round vessel are pinned to 0.
    """
    side = int(60 * size**0.5)
    cells = (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2) @ [1, 1j] / (side / 2)
    cameras = 1.5 * np.exp(1j * np.array([0.1, 1.7, 3.9]))[:, None, None]
    headings = -cameras / 1.5 * np.exp(1j * np.linspace(-0.65, 0.65, 32))[:, None]
    across = ((cells - cameras) / headings).imag.reshape(96, -1) * side / 2
    A = sparse.csr_array((1 - abs(across)).clip(0))
    centres = 0.25 * np.exp(1j * (np.linspace(0, 3, 20) + 6 * rng.random()))[:, None]
    b = (1 - abs(cells - centres) ** 2 / 0.6**2).clip(0) ** 2 @ A.T
    upper = np.where(abs(cells) < 1, np.inf, 0.0)
    given = {"alpha": 10.0, "upper": upper, "penalty": "squared"}
    return on(lattice(side, side), A, noisy(rng, b, 0.02 * b.std()), **given)


def segmentation(rng: Generator, size: float = 1.0) -> Work:
    """The random walker's probabilities of 3 labels on a noisy 512 × 512 image, from 60 dabs."""
    side = int(512 * size**0.5)
    truth = np.ceil(2 * blobs(rng, side, side))
    image, edges = noisy(rng, truth / 2, 0.05), lattice(side, side)
    seeds = np.zeros((side, side), np.int64)
    for label in range(3):
        dabs = np.zeros(side * side, bool)
        dabs[rng.choice(np.flatnonzero(truth == label), 20)] = True
        dabs = ndimage.binary_dilation(dabs.reshape(side, side), iterations=1 + side // 200)
        seeds[dabs & (truth == label)] = label + 1
    squares = np.subtract(*image.ravel()[edges]) ** 2
    weight = FLOOR + (1 - FLOOR) * np.exp(-BETA * squares / (10 * image.std()))
    own = (seeds.ravel() == np.arange(1, 4)[:, None]).astype(float)
    bounds = {"lower": own, "upper": own + (seeds.ravel() == 0)}
    given = {
        "weights": np.zeros(side * side),
        "edge_weight": weight,
        "image": image,
        "seeds": seeds,
    }
    return on(edges, None, np.zeros_like(own), **given, **bounds)


def boxed_inpainting(rng: Generator, size: float = 1.0) -> Work:
    """A 256 × 256 image with black and white regions, from a noisy tenth of its pixels."""
    side = int(256 * size**0.5)
    seen = (rng.random(side * side) < 0.1).astype(float)
    b = noisy(rng, np.minimum(2 * blobs(rng, side, side).ravel(), 1), 0.1)
    return on(lattice(side, side), None, seen * b, alpha=0.1, weights=seen, upper=1.0)
