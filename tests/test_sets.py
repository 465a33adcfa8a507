import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from efdm_jax import EfdmError, PointSets


@given(st.lists(st.integers(0, 6), min_size=1, max_size=6), st.integers(1, 4), st.integers(0, 3))
def test_lists_survive_padding(sizes, dim, spare):
    rng = np.random.default_rng(0)
    sets = [rng.normal(5e6, 1, (size, dim)) for size in sizes]
    padded = PointSets.from_list(sets, max(sizes) + spare)
    assert len(padded) == len(sizes)
    assert padded.sizes.tolist() == sizes
    for before, after in zip(sets, padded.to_list(), strict=True):
        np.testing.assert_array_equal(after, before)


def test_is_a_pytree():
    padded = PointSets.from_list([[[1.0], [2.0]], []])
    doubled = jax.jit(jax.vmap(lambda one: PointSets(2 * one.points, one.mask)))(padded)
    assert [points.tolist() for points in doubled.to_list()] == [[[2.0], [4.0]], []]


@pytest.mark.parametrize(
    ("sets", "slots", "message"),
    [
        ([], None, "no points"),
        ([np.zeros(3)], None, "reshape"),
        ([np.zeros((3, 2)), np.zeros((3, 1))], None, "number of dimensions"),
        ([[["a", "b"]]], None, "not an array of numbers"),
        ([np.zeros((3, 2))], 2, "does not fit"),
    ],
)
def test_bad_sets_are_refused(sets, slots, message):
    with pytest.raises(EfdmError, match=message):
        PointSets.from_list(sets, slots)
