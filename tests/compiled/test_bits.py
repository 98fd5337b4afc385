"""Random numbers in compiled loops."""

import gc

import numpy as np
import pytest

import fpmodel as fp
from fpmodel.base import seeds
from fpmodel.compiled.bits import bits_of, standard_normal, standard_normals, uniform
from fpmodel.compiled.jit import compiled
from tests.helpers import quick_fit


@compiled
def pair(bits):
    return standard_normal(bits), uniform(bits)


def test_a_loop_draws_what_numpy_draws_and_moves_its_stream_on():
    ours, numpys = (seeds.generator((1,)) for _ in range(2))
    for _ in range(1000):
        expected = numpys.standard_normal(), numpys.random()
        assert pair(bits_of(ours)) == pytest.approx(expected, rel=1e-12)
    assert ours.random() == numpys.random()


def test_the_wedges_and_the_tail_are_numpys_too():
    ours, numpys = (seeds.generator((2,)) for _ in range(2))
    found = standard_normals((10**6,), ours)
    assert np.count_nonzero(np.abs(found) > 3.66) > 100
    np.testing.assert_allclose(found, numpys.standard_normal(len(found)), rtol=1e-12)


def count_streams():
    gc.collect()
    return sum(type(each) is np.random.SFC64 for each in gc.get_objects())


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"sampler": fp.BlockedGibbsSampler()},
        {"sampler": fp.ExactHMCSampler()},
        {"link": fp.LogitLink()},
    ],
)
def test_a_fit_leaves_no_random_stream_in_memory(small_table, parts):
    held = seeds.generator((1,))
    before = count_streams()
    quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(3), **parts)
    del held
    assert count_streams() == before - 1
