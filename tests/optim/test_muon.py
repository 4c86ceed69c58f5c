import pytest
import torch

from rulnet.numerics.random import seeded
from rulnet.optim.muon import Muon


@pytest.mark.parametrize("shape", [(32, 64), (64, 32)])
def test_a_matrix_steps_along_the_polar_factor_of_its_gradient(shape):
    matrix = torch.nn.Parameter(torch.zeros(shape))
    matrix.grad = torch.randn(shape, generator=seeded(0)) * torch.linspace(0.2, 3, shape[1])
    Muon([matrix], lr=0.1).step()
    left, _, right = torch.linalg.svd(matrix.grad, full_matrices=False)
    in_singular_bases = left.T @ matrix.detach() @ right.T / (-0.1 * 0.2 * 64**0.5)
    torch.testing.assert_close(in_singular_bases, torch.eye(32), rtol=0, atol=0.35)
    assert (in_singular_bases - in_singular_bases.diag().diag()).abs().max() < 0.05


def test_other_parameters_step_as_under_adam():
    ours, theirs = (torch.nn.Parameter(torch.ones(3, 40)) for _ in range(2))
    optimizers = Muon([ours], lr=0.05, weight_decay=0.1), torch.optim.Adam([theirs], 0.05, betas=(0.9, 0.98))
    for step in range(5):
        ours.grad = theirs.grad = torch.randn(3, 40, generator=seeded(step))
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs)
