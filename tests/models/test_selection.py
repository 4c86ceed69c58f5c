import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rulnet.models.selection import select_inputs


def log_evidence(inputs, response):
    """Under the g-prior the centred response is a multivariate t with no degrees of freedom, written out densely."""
    cells = len(response)
    centred, response = inputs - inputs.mean(0), response - response.mean()
    covariance = np.eye(cells) + cells * centred @ np.linalg.pinv(centred)
    return -np.linalg.slogdet(covariance)[1] / 2 - (cells - 1) / 2 * np.log(
        response @ np.linalg.solve(covariance, response)
    )


@pytest.mark.parametrize("seed", range(12))
def test_among_uncorrelated_inputs_it_finds_the_most_probable_subset(seed):
    random = np.random.default_rng(seed)
    raw = random.normal(size=(30, 5))
    inputs = stats.zscore(np.linalg.qr(raw - raw.mean(0))[0])
    response = inputs @ [1.2, 0.7, 0.4, 0, 0] + random.normal(size=30)
    subsets = [list(chosen) for size in range(6) for chosen in itertools.combinations(range(5), size)]
    best = max(subsets, key=lambda chosen: log_evidence(inputs[:, chosen], response) - len(chosen) * np.log(50))
    assert select_inputs(torch.tensor(inputs), torch.tensor(response)) == best


def test_constant_blank_and_repeated_columns_are_left_out():
    useful = torch.linspace(-1, 1, 20, dtype=torch.float64)
    inputs = torch.stack([torch.full_like(useful, 0.1), useful * torch.nan, useful, useful], 1)
    assert select_inputs(inputs, 3 * useful) == [2]


@given(st.integers(0, 4), st.integers(1, 6), st.integers(0, 1000))
def test_four_cells_or_fewer_choose_nothing_however_well_they_fit(cells, columns, seed):
    inputs = torch.tensor(np.random.default_rng(seed).normal(size=(cells, columns)))
    assert select_inputs(inputs, inputs[:, 0]) == []
