import numpy as np

from fpmodel.compiled.held import Held, added


def test_no_sum_depends_on_the_number_of_shares():
    values = list(np.random.default_rng(0).normal(size=(37, 50)) * np.logspace(0, 9, 37)[:, None])
    totals = [Held.of(values, None, count).total(lambda each: each) for count in (1, 2, 8, 64)]
    assert all(np.array_equal(each, totals[0]) for each in totals)
    assert not np.array_equal(totals[0], sum(values)), "the order must matter"
    np.testing.assert_allclose(totals[0], sum(values))


def test_values_stay_in_order_and_with_their_blocks():
    held = Held.of(range(5), None, 8)
    total, squares = held.sweep(lambda each: (each, each**2))
    assert total == 10
    assert held.each(lambda *pair: pair, squares, None) == [(k, k**2, None) for k in range(5)]


def test_results_add_by_place_and_by_key():
    assert added((1, {"a": 1}, [1]), (2, {"a": 2, "b": 5}, [2])) == (3, {"a": 3, "b": 5}, [1, 2])
