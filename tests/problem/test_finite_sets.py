"""Distributions over the user's own rows and pictures."""

import numpy as np
import pytest

import ifol_fenicsx as ifol


def draws(distribution, count=40):
    return [distribution(np.random.default_rng(seed)) for seed in range(count)]


def test_a_seed_picks_the_row_that_numpy_would():
    rows = np.arange(7.0) ** 2
    expected = [rows[np.random.default_rng(seed).integers(7)] for seed in range(40)]
    assert draws(ifol.samples(rows)) == expected


def test_a_restricted_set_draws_only_its_rows():
    whole = ifol.samples(10 * np.arange(7))
    some = whole.restricted([6, 1, 4])
    assert (whole.count, some.count) == (7, 3)
    assert set(draws(some)) == {10, 40, 60}
    assert set(draws(some.restricted(range(2)))) == {10, 60}
    with pytest.raises(ValueError, match="at least one row"):
        whole.restricted([])
