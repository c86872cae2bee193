"""Linear algebra in fixed point, with any number of digits.

Arrays hold Python's integers. A matrix stands for its entries over 2^`bits`, and a vector may be in
any unit. The rounding is absolute, so a small term beside a large one keeps all the digits that
`bits` leaves it.
"""

from math import isqrt

import numpy as np
import torch

from dcr_lightning._linalg.compiled import Array

_LIMB = 16
"""The bits in a piece of a number. float64 sums two million products of pieces exactly."""
_ROTATIONS = 3
"""Up to so many entries are rotated out of a factor. For more, it is cheaper to make it anew."""


def integers(values: Array | float, exponent: Array | int) -> Array:
    """values · 2^exponent, rounded down. The values must be finite."""
    mantissa, power = np.frexp(values)
    whole, shift = np.ldexp(mantissa, 53).astype(np.int64), power + exponent - 53
    up, down = (np.maximum(v, 0).astype(object) for v in (shift, -shift))
    return whole.astype(object) << up >> down


def floats(numbers: Array, exponent: int) -> Array:
    """The nearest to numbers / 2^exponent. Raises `OverflowError` if there is none."""
    return ((numbers << max(-exponent, 0)) / (1 << max(exponent, 0))).astype(np.float64)


def product_cost(rows: int, inner: int, columns: int, bits: int) -> float:
    """Roughly the nanoseconds of `product`."""
    return min(_costs(rows, inner, columns, bits))


def _costs(rows: int, inner: int, columns: int, bits: int) -> tuple[float, float]:
    """In Python's own arithmetic, and in pieces."""
    terms, pieces = rows * inner * columns, bits / _LIMB
    converting = (rows * inner + inner * columns + rows * columns) * (200 + 10 * pieces)
    return terms * (60 + pieces**2 / 3), pieces * 2e4 + converting + terms * pieces**2 / 40


def product(left: Array, right: Array, bits: int) -> Array:
    """left @ right / 2^bits to the last place. Large matrices go to the BLAS in pieces."""
    plain, split = _costs(len(left), len(right), right.shape[1], bits)
    if plain <= split:
        return left @ right >> bits
    first, second = _pieces(left).permute(0, 2, 1), _pieces(right).flip(2).permute(2, 0, 1)
    first, second, (ours, theirs) = (
        first.contiguous(),
        second.contiguous(),
        (first.shape[1], len(second)),
    )
    lowest = max(bits // _LIMB - 4, 0)  # What lies below cannot carry as far as the last place.
    places = range(lowest, max(ours + theirs, lowest) + 3)
    digits = np.empty((len(places), len(left), right.shape[1]), "<u2")
    carry = np.zeros(digits.shape[1:], np.int64)
    for digit, place in zip(digits, places, strict=True):
        low, high = max(place - theirs + 1, 0), min(place + 1, ours)
        if low < high:
            partners = second[theirs - 1 - place + low :][: high - low]
            carry += (first[:, low:high].flatten(1) @ partners.flatten(0, 1)).long().numpy()
        digit[:], carry = carry, carry >> _LIMB
    words = np.ascontiguousarray(digits.transpose(1, 2, 0)).view(f"V{2 * len(places)}")
    shift = bits - _LIMB * lowest
    numbers = [int.from_bytes(w, "little", signed=True) >> shift for w in words.ravel().tolist()]
    return np.array(numbers, object).reshape(carry.shape)


def _pieces(matrix: Array) -> torch.Tensor:
    """(rows, columns, pieces) in float64, the least first. Only the last piece has a sign."""
    numbers = matrix.ravel().tolist()
    count = max(map(int.bit_length, numbers)) // _LIMB + 1
    packed = b"".join([number.to_bytes(2 * count, "little", signed=True) for number in numbers])
    pieces = np.frombuffer(packed, "<u2").reshape(*matrix.shape, count).astype(np.float64)
    pieces[..., -1] -= 2**_LIMB * (pieces[..., -1] >= 2 ** (_LIMB - 1))
    return torch.from_numpy(pieces)


class WideFactor:
    """A Cholesky factor of a principal block of a definite matrix, kept up as the block changes.

    Row k belongs to `members[k]`. It has all the columns, so a new member needs no substitution.
    """

    def __init__(self, matrix: Array, bits: int) -> None:
        self.matrix, self.bits = matrix, bits
        self.members, self._rows = np.empty(0, np.int64), np.zeros_like(matrix)

    def cost(self, wanted: Array) -> float:
        """Roughly the nanoseconds to `move` to those entries, and to solve and multiply there."""
        n, gone = len(self.matrix), np.flatnonzero(~np.isin(self.members, wanted))
        rotated = len(gone) <= _ROTATIONS
        kept = len(self.members) - len(gone) if rotated else gone[0]
        turned = 4 * int((len(self.members) - gone).sum()) * rotated
        vectors = (turned + 2 * len(wanted)) * product_cost(1, 1, n, self.bits) + 2e5
        return vectors + extension_cost(kept, len(wanted) - kept, n, self.bits)

    def move(self, wanted: Array) -> None:
        """Those that have to be factored join in the order given. The last leave most cheaply."""
        gone = np.flatnonzero(~np.isin(self.members, wanted))
        if len(gone) > _ROTATIONS:
            self.members = self.members[: gone[0]]
        else:
            for position in gone[::-1]:
                self._rotate_out(position)
        if len(new := wanted[~np.isin(wanted, self.members)]):
            self._extend(new)

    def solve(self, side: Array) -> Array:
        """u on the members, and 0 elsewhere."""
        members, result = self.members, np.zeros_like(side)
        upper, u = self._rows[: len(members), members], side[members]
        for k in range(len(u)):
            u[k] = ((u[k] << self.bits) - upper[:k, k] @ u[:k]) // upper[k, k]
        for k in reversed(range(len(u))):
            u[k] = ((u[k] << self.bits) - upper[k, k + 1 :] @ u[k + 1 :]) // upper[k, k]
        result[members] = u
        return result

    def _extend(self, new: Array) -> None:
        size, members = len(self.members), np.concatenate([self.members, new])
        columns = np.concatenate([new, np.setdiff1d(np.arange(len(self.matrix)), members)])
        block, earlier = self.matrix[np.ix_(new, columns)], self._rows[:size, columns]
        if size:
            block -= product(earlier[:, : len(new)].T, earlier, self.bits)
        _eliminate(block, self.bits)
        self._rows[size : len(members)] = 0
        self._rows[size : len(members), columns], self.members = block, members

    def _rotate_out(self, position: int) -> None:
        self.members, bits = np.delete(self.members, position), self.bits
        live = np.ones(len(self.matrix), bool)
        live[self.members[:position]] = False
        for k, column in enumerate(self.members[position:], position):
            a, b = self._rows[k : k + 2, column]
            length = isqrt(a * a + b * b << 2 * bits)
            cosine, sine = (a << 2 * bits) // length, (b << 2 * bits) // length
            rotation = np.array([[cosine, sine], [-sine, cosine]], object)
            self._rows[k : k + 2, live] = rotation @ self._rows[k : k + 2, live] >> bits
            self._rows[k + 1, column], live[column] = 0, False


def extension_cost(size: int, count: int, n: int, bits: int) -> float:
    """Roughly the nanoseconds for `count` more rows of a factor that has `size`."""
    total, parts = product_cost(count, size, n - size, bits) + 2e4 * count, 1
    while (count := count // 2) > 0:
        total += parts * product_cost(count, count, n - size - count * parts, bits)
        parts *= 2
    return total


def _eliminate(block: Array, bits: int) -> None:
    """Turn the first rows of a symmetric matrix into those of its factor, half by half."""
    if len(block) == 1:
        block[0] = (block[0] << bits) // isqrt(block[0, 0] << bits)
        return
    half = len(block) // 2
    _eliminate(block[:half], bits)
    block[half:, :half] = 0
    block[half:, half:] -= product(block[:half, half : len(block)].T, block[:half, half:], bits)
    _eliminate(block[half:, half:], bits)
