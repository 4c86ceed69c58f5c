import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rulnet.numerics import kalman
from rulnet.numerics.random import seeded


def entries(matrix):
    """0 and 1 as plain numbers, which take the short cuts."""
    return [[float(x) if x in (0, 1) else x[None] for x in row] for row in matrix]


def sparse(generator, *shape):
    kind = torch.randint(4, shape, generator=generator)
    return (0.7 * torch.randn(shape, generator=generator, dtype=torch.float64)).where(kind > 1, kind)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(1, 3), st.integers(0, 10_000))
def test_the_filter_is_the_conditional_of_the_dense_joint_normal(size, seed):
    generator, steps = seeded(seed), 5
    matrix, noise, (shift, loading, start) = (sparse(generator, rows, size) for rows in (size, size, 3))
    readings = torch.randn(steps, generator=generator, dtype=torch.float64)
    step = kalman.Transition(entries(matrix), entries([shift])[0], entries(noise))

    state, total = kalman.Gaussian(tuple(start[:, None])), 0
    mean, effect, means, effects = start, start.new_zeros(size, size * steps), [], []
    for number, reading in enumerate(readings):
        state = kalman.predict(state, step)
        seen = kalman.innovation(state, reading, 0.3, entries([loading])[0], reading.new_tensor(0.2))
        state, total = kalman.correct(state, seen), total + seen.log_density()
        mean, effect = matrix @ mean + shift, matrix @ effect
        effect[:, number * size : (number + 1) * size] = noise
        means.append(0.3 + loading @ mean)
        effects.append(loading @ effect)

    means, effects = torch.stack(means), torch.stack(effects)
    joint = effects @ effects.T + 0.2 * torch.eye(steps, dtype=torch.float64)
    gain = effect @ effects.T @ joint.inverse()
    torch.testing.assert_close(total[0], torch.distributions.MultivariateNormal(means, joint).log_prob(readings))
    torch.testing.assert_close(torch.cat(state.mean), mean + gain @ (readings - means))
    covariance = torch.stack([torch.cat(row) for row in state.matrix()])
    torch.testing.assert_close(covariance, effect @ effect.T - gain @ joint @ gain.T)


@pytest.mark.parametrize("root", [[[1, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.7]], [[0, 0, 0], [0, 2, 0], [0, 1, 0]]])
def test_draws_have_the_covariance_even_if_it_is_singular(root):
    covariance = torch.tensor(root).double() @ torch.tensor(root).double().T
    lower = tuple(covariance[i, j].expand(3) for i in range(3) for j in range(i + 1))
    factor = torch.stack(kalman.draw(kalman.Gaussian(tuple(torch.zeros(3, 3).double()), lower), torch.eye(3).double()))
    torch.testing.assert_close(factor @ factor.T, covariance)
