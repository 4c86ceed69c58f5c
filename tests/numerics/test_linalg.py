import numpy as np
import torch

from rulnet.numerics import linalg
from rulnet.numerics.random import seeded


def test_large_batches_are_solved_and_inverted_after_the_threads_were_set():
    matrices = torch.randn(2, 2, 200, 200, generator=seeded(0), dtype=torch.float64)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        solved, inverse = linalg.solve(matrices, matrices[..., :3].square()), linalg.inverse(matrices)
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(solved, np.linalg.solve(matrices.numpy(), matrices[..., :3].square().numpy()), atol=1e-7)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrices.numpy()), atol=1e-7)
