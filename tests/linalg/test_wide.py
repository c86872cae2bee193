"""Fixed-point linear algebra, against Python's fractions and plain integer products."""

from fractions import Fraction

import numpy as np
import pytest

from dcr_lightning._linalg import wide


@pytest.mark.parametrize("exponent", [1200, 1500])
def test_every_float_survives_the_round_trip(exponent):
    values = np.array([0, 5e-324, -2.3e-308, 0.1, -1 / 3, 1.7e308])
    numbers = wide.integers(values, exponent)
    assert [Fraction(n, 2**exponent) for n in numbers] == list(map(Fraction, values))
    assert wide.floats(numbers, exponent).tolist() == values.tolist()


def test_a_negative_exponent_drops_the_last_bits():
    assert wide.integers(np.array([1027.0, -1027.0]), -2).tolist() == [256, -257]
    assert wide.floats(np.array([256, -257], object), -2).tolist() == [1024, -1028]


@pytest.mark.parametrize(("bits", "size"), [(300, 300), (77, 400), (500, 20), (64, 0)])
def test_a_product_in_pieces_is_right_to_the_last_place(monkeypatch, bits, size):
    monkeypatch.setattr(wide, "_costs", lambda *_: (1, 0))
    rng = np.random.default_rng(bits)
    left, right = (
        wide.integers(rng.standard_normal(shape) * 10.0 ** rng.uniform(-40, 0, shape), size) - 1
        for shape in ((7, 90), (90, 5))
    )
    assert abs(wide.product(left, right, bits) - (left @ right >> bits)).max() <= 1


def test_a_factor_follows_its_block_on_a_matrix_that_float64_cannot_hold():
    """The Hilbert matrix of order 40 has a condition number of 1e59."""
    n, bits, rng = 40, 400, np.random.default_rng(0)
    matrix = (1 << bits) // np.add.outer(np.arange(n), np.arange(1, n + 1)).astype(object)
    factor, free = wide.WideFactor(matrix, bits), np.ones(n, bool)
    for changes in (0, 1, 1, 3, 12, 2, 30, 1):
        free[rng.choice(n, changes, replace=False)] ^= True
        factor.move(rng.permutation(np.flatnonzero(free)))
        planted = rng.standard_normal(n) * free
        found = factor.solve(matrix @ wide.integers(planted, bits) >> bits)
        assert wide.floats(found, bits).tolist() == planted.tolist()
