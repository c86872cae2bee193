"""Where large results go."""

import numpy as np
import pytest
import torch

from dcr_lightning._linalg.memory import LARGE, anew, matmul, positive_part, reordered

ROWS = np.random.default_rng(0).standard_normal((4, LARGE))


@pytest.mark.parametrize("first", [ROWS, np.asfortranarray(ROWS), ROWS[:1], ROWS[:, ::2]])
def test_a_large_result_has_its_own_memory_and_the_right_values(first):
    given, other = first.copy(), ROWS[:, :1]
    with torch.inference_mode():
        results = anew(torch.sub, *map(torch.from_numpy, (first, other)))
        clamped = positive_part(torch.from_numpy(first))
        product = matmul(torch.from_numpy(first), torch.from_numpy(first.T))
    np.testing.assert_array_equal(results, given - other)
    np.testing.assert_array_equal(clamped, given.clip(0))
    np.testing.assert_allclose(product, given @ given.T, atol=1e-8)
    np.testing.assert_array_equal(first, given)


@pytest.mark.parametrize(
    "rows", [ROWS, ROWS.T, ROWS.T[::2], ROWS.T[:9], ROWS.T > 0, ROWS.T.astype(np.float32)]
)
@pytest.mark.parametrize("repeated", [False, True])
def test_reordered_rows_are_contiguous_in_any_layout_and_dtype(rows, repeated):
    order, given = np.random.default_rng(1).permutation(len(rows)), torch.from_numpy(rows)
    given = given[:, :1].expand_as(given) if repeated else given
    with torch.inference_mode():
        result = reordered(given, torch.from_numpy(order))
    assert result.is_contiguous()
    np.testing.assert_array_equal(result.numpy(), given.numpy()[order], strict=True)


def test_gradients_pass_through_large_results():
    v = torch.tensor(ROWS, requires_grad=True)
    matmul(positive_part(v), torch.ones(LARGE, 1, dtype=v.dtype)).sum().backward()
    np.testing.assert_array_equal(v.grad, ROWS > 0)
