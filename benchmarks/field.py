"""Problems shaped like those that people bring, drawn with NumPy and SciPy alone.

`size` scales the number of unknowns or instances. Unlike the paper's Gaussian A, these matrices
are positive, smooth or local, and the weights are uneven.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import ndimage, sparse
from scipy.spatial import KDTree, distance

from benchmarks.work import Matrix, Work


def relaxometry(rng: Generator, size: float = 1.0) -> Work:
    """A spectrum of 60 decay times from 32 echoes, for each of 20,000 voxels."""
    return on(lattice(60), *decays(rng, int(20_000 * size), 60), alpha=1e-2)


def spectra(rng: Generator, size: float = 1.0) -> Work:
    """400 spectra of 600 channels, each a few of 480 overlapping lines."""
    count, centres = int(400 * size), np.linspace(0, 1, 480)
    A = 1 / (1 + ((np.linspace(0, 1, 600)[:, None] - centres) / 0.01) ** 2)
    x = ndimage.gaussian_filter1d(rng.random((count, 480)) * (rng.random((count, 480)) < 0.02), 2)
    return on(lattice(480), A, noisy(rng, x @ A.T, 0.01), alpha=1e-2)


def source_inversion(rng: Generator, size: float = 1.0) -> Work:
    """A 40 × 40 map of buried sources from 3,000 surface readings: a dense, positive, smooth A."""
    side = int(40 * size**0.5)
    cells = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij"), -1).reshape(-1, 2)
    stations = rng.random((int(3000 * size), 2))
    A = (1 + distance.cdist(stations, cells, "sqeuclidean") / 0.08**2) ** -1.5
    b = A @ blobs(rng, side, side).ravel()
    return on(lattice(side, side), A, noisy(rng, b, 0.02 * b.std()), alpha=0.1)


def tomography(rng: Generator, size: float = 1.0) -> Work:
    """A 128 × 128 slice from 45 parallel projections: a sparse A whose rows cross the image."""
    side = int(128 * size**0.5)
    u, v = (c.ravel() - (side - 1) / 2 for c in np.indices((side, side)))
    bins, pixels, views = int(1.42 * side) + 3, np.arange(side**2), []
    for angle in np.linspace(0, np.pi, 45, endpoint=False):
        low, share = np.divmod(u * np.cos(angle) + v * np.sin(angle) + bins / 2 - 0.5, 1)
        index = np.r_[low, low + 1].astype(int), np.r_[pixels, pixels]
        views.append(sparse.csr_array((np.r_[1 - share, share], index), (bins, side**2)))
    A = sparse.vstack(views).tocsr()
    b = A @ blobs(rng, side, side).ravel()
    return on(lattice(side, side), A, noisy(rng, b, 0.01 * b.std()))


def deblurring(rng: Generator, size: float = 1.0) -> Work:
    """A 256 × 256 image under a Gaussian blur of 2 pixels, matrix-free."""
    side = int(256 * size**0.5)
    offset = np.minimum(np.arange(side), side - np.arange(side))
    kernel = np.exp(-(offset[:, None] ** 2 + offset**2) / 8)
    kernel /= kernel.sum()
    b = np.fft.irfft2(np.fft.rfft2(blobs(rng, side, side)) * np.fft.rfft2(kernel), (side, side))
    return on(lattice(side, side), None, noisy(rng, b.ravel(), 0.01), alpha=1e-3, kernel=kernel)


def depth_completion(rng: Generator, size: float = 1.0) -> Work:
    """A training step: 8 images of 128 × 128, 5% observed, each with its own edge weights."""
    edges, images, guides = _guided(rng, 8, int(128 * size**0.5))
    seen = (rng.random(images.shape) < 0.05).astype(float)
    step = {"edge_weight": guides, "incoming": rng.standard_normal(images.shape)}
    return on(edges, None, seen * images, alpha=0.1, weights=seen, **step)


def super_resolution(rng: Generator, size: float = 1.0, count: int = 1) -> Work:
    """A training step: a 256 × 256 image from the means of 8 × 8 blocks, with guided weights."""
    blocks = int(32 * size**0.5)
    edges, images, guides = _guided(rng, count, 8 * blocks)
    pool = sparse.kron(sparse.eye_array(blocks), np.full((1, 8), 1 / 8), "csr")
    A = sparse.kron(pool, pool, "csr")
    step = {"edge_weight": guides, "incoming": rng.standard_normal(images.shape)}
    return on(edges, A, images @ A.T, alpha=1e-3, **step)


def label_propagation(rng: Generator, size: float = 1.0) -> Work:
    """10 classes on the 10-nearest-neighbour graph of 50,000 points in 8 dimensions, 200 labels."""
    n = int(50_000 * size)
    label = rng.integers(10, size=n)
    points = noisy(rng, 1.5 * rng.standard_normal((10, 8))[label], 1.0)
    seen = (np.arange(n) < 200).astype(float)
    return on(nearest(points, 10), None, np.eye(10)[label].T * seen, alpha=1e-2, weights=seen)


def thresholding(rng: Generator, size: float = 1.0) -> Work:
    """Sparse, smooth sources in a noisy 256 × 256 image: l1 makes large regions of zeros."""
    side = int(256 * size**0.5)
    b = noisy(rng, blobs(rng, side, side).ravel(), 0.3)
    return on(lattice(side, side), None, b, alpha=50.0, l1=0.1)


def volume(rng: Generator, size: float = 1.0) -> Work:
    """A 64 × 64 × 64 volume with 2% of its voxels observed."""
    side = round(64 * size ** (1 / 3))
    seen = (rng.random(side**3) < 0.02).astype(float)
    b = noisy(rng, blobs(rng, side, side, side).ravel(), 0.2)
    return on(lattice(side, side, side), None, seen * b, alpha=0.1, weights=seen)


def sensor_gaps(rng: Generator, size: float = 1.0) -> Work:
    """2,000 time steps of 300 sensors, each step with its own 30% of gaps."""
    points, count = rng.random((300, 2)), int(2000 * size)
    b = noisy(rng, np.cos(points @ (5 * rng.standard_normal((2, count)))).T, 0.2)
    seen = (rng.random(b.shape) > 0.3).astype(float)
    return on(nearest(points, 6), None, seen * b, alpha=0.3, weights=seen)


def cell_types(rng: Generator, size: float = 1.0) -> Work:
    """30 related cell types over 500 genes, at 20,000 spots joined to their 6 nearest."""
    points = rng.random((int(20_000 * size), 2))
    families = 1.5 * rng.standard_normal((500, 1)) + rng.standard_normal((500, 6)).repeat(5, 1)
    E = np.log1p(np.exp(noisy(rng, families, 0.3)))
    X = np.exp(4 * np.cos(points @ (12 * rng.standard_normal((2, 30))) + 6 * rng.random(30)))
    Y = noisy(rng, X / X.sum(1, keepdims=True) @ E.T, 0.5)
    return on(nearest(points, 6), E, Y, alpha=10.0, unmixing=True)


def library_unmixing(rng: Generator, size: float = 1.0) -> Work:
    """A 50 × 50 scene of 5 materials, unmixed over a library of 120 similar spectra with l1."""
    side = int(50 * size**0.5)
    E = 0.5 + sum(
        height * ndimage.gaussian_filter1d(rng.standard_normal((200, 120)), width, axis=0)
        for height, width in ((1.0, 20), (0.1, 3))
    )
    X = np.stack([blobs(rng, side, side).ravel() + 0.02 for _ in range(5)], 1)
    Y = noisy(rng, X / X.sum(1, keepdims=True) @ E[:, :5].T, 0.01)
    return on(lattice(side, side), E, Y, alpha=0.05, l1=1e-3, unmixing=True)


def smooth_unmixing(rng: Generator, size: float = 1.0) -> Work:
    """A very noisy 200 × 200 scene of 6 materials, so α is large."""
    side, E = int(200 * size**0.5), smooth_spectra(100, 6)
    X = np.stack([blobs(rng, side, side).ravel() for _ in range(6)], 1)
    return on(lattice(side, side), E, noisy(rng, X @ E.T, 0.3), alpha=10.0, unmixing=True)


def on(edges: np.ndarray, A: Matrix | None, b: np.ndarray, **fields: Any) -> Work:
    """A work on a graph with no lone node, whose weights are 1 unless they are given."""
    fields.setdefault("edge_weight", np.ones(edges.shape[1]))
    b = np.ascontiguousarray(np.atleast_2d(b))
    return Work(int(edges.max()) + 1, edges, A=A, b=b, **fields)


def lattice(*shape: int) -> np.ndarray:
    index = np.arange(np.prod(shape)).reshape(shape)
    pairs = [
        (np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel())
        for axis in reversed(range(len(shape)))
    ]
    return np.concatenate(pairs, axis=1)


def nearest(points: np.ndarray, k: int) -> np.ndarray:
    _, others = KDTree(points).query(points, k + 1, workers=-1)
    pairs = np.sort([np.repeat(np.arange(len(points)), k), others[:, 1:].ravel()], axis=0)
    return np.unique(pairs, axis=1)


def blobs(rng: Generator, *shape: int) -> np.ndarray:
    """Flat regions with sharp borders on a background of zeros, in [0, 1]."""
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), shape[0] / 16, mode="wrap")
    return np.clip(np.floor(2 * smooth / smooth.std()), 0, 4) / 4


def decays(rng: Generator, count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A for n decay times and 32 echoes, and the noisy echoes of spectra with two peaks."""
    times, echoes = np.geomspace(10, 2000, n), 10.0 * np.arange(1, 33)
    A = np.exp(-echoes[:, None] / times)
    x = sum(
        share * np.exp(-((np.log(times / rng.uniform(low, high, (count, 1))) / 0.2) ** 2))
        for share, low, high in ((0.15, 15, 35), (0.85, 60, 110))
    )
    return A, noisy(rng, x @ A.T, 0.01)


def smooth_spectra(bands: int, count: int) -> np.ndarray:
    """Strongly correlated endmembers (bands, count)."""
    offset = np.linspace(0, 1, bands)[:, None] - np.linspace(0, 1, count)
    return 0.3 + 0.3 * np.exp(-((offset / 0.2) ** 2))


def _guided(rng: Generator, count: int, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid, flat images in [1, 2], and weights from 1e-3 to 1 that are small at their borders."""
    edges = lattice(side, side)
    images = np.stack([blobs(rng, side, side).ravel() for _ in range(count)])
    guides = noisy(rng, images, 0.03)
    jumps = guides.take(edges[1], axis=1) - guides.take(edges[0], axis=1)
    return edges, 1 + images, np.exp(-((jumps / 0.1) ** 2)) + 1e-3


def noisy(rng: Generator, signal: np.ndarray, deviation: float) -> np.ndarray:
    return signal + deviation * rng.standard_normal(signal.shape)
