"""Kalman filters of a few states and one reading, very many at once.

Vectors and matrices are tuples whose entries are tensors that broadcast, or plain numbers. For two or three
states this is several times as fast as batched matrix products, and entries of 0 and 1 cost nothing.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_PLAIN = (float, int)
Entry = Tensor | float
Vector = Sequence[Entry]
Matrix = Sequence[Vector]


class Transition(NamedTuple):
    """state <- matrix @ state + shift + noise @ (independent standard normals, one for each state)."""

    matrix: Matrix
    shift: Vector
    noise: Matrix

    def unstack(self, steps: int, axes: int) -> Iterator["Transition"]:
        """Each of the steps that lie along the first axis of those entries that have more than `axes` axes."""

        def vectors(entries: Vector) -> Iterator[Vector]:
            stacked = (isinstance(entry, Tensor) and entry.dim() > axes for entry in entries)
            each: list[Any] = [x if along else [x] * steps for x, along in zip(entries, stacked, strict=True)]
            return zip(*each, strict=True)

        matrix, noise = (zip(*map(vectors, rows), strict=True) for rows in (self.matrix, self.noise))
        return map(Transition, matrix, vectors(self.shift), noise)


class Gaussian(NamedTuple):
    """`covariance` is the lower triangle, row by row. It is empty for a state that is known."""

    mean: tuple[Tensor, ...]
    covariance: tuple[Tensor, ...] = ()

    def matrix(self) -> Matrix:
        states = range(len(self.mean))
        if not self.covariance:
            return [[0.0 for _ in states] for _ in states]
        return [[self.covariance[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in states] for i in states]


class Innovation(NamedTuple):
    """A reading less its prediction, that error's variance, and its covariance with each state."""

    error: Tensor
    variance: Tensor
    link: Vector

    def log_density(self) -> Tensor:
        constant = (2 * math.pi * self.variance).log() * -0.5
        return torch.addcmul(constant, self.error / self.variance, self.error, value=-0.5)


def dot(left: Iterable[Entry], right: Iterable[Entry], total: Entry = 0.0) -> Entry:
    """`total` plus the sum of the products."""
    # This is the inner loop, where a test for a plain number is several times as fast as one for a tensor.
    for a, b in zip(left, right, strict=True):
        if type(a) in _PLAIN:
            a, b = b, a
        if type(b) not in _PLAIN and type(total) not in _PLAIN:
            total = torch.addcmul(total, a, b)  # type: ignore[arg-type]
        elif type(b) not in _PLAIN:
            total = a * b + total if total else a * b
        elif b and (type(a) not in _PLAIN or a):
            term = a if b == 1 else a * b
            total = term if type(total) in _PLAIN and not total else total + term
    return total


def filled(entries: Iterable[Entry], like: Tensor) -> tuple[Tensor, ...]:
    """Each entry as a tensor of the shape of `like`."""
    tensors = (entry if isinstance(entry, Tensor) else like.new_full((), entry) for entry in entries)
    shape = like.shape
    return tuple([entry if entry.shape == shape else entry.expand(shape) for entry in tensors])


def predict(state: Gaussian, step: Transition) -> Gaussian:
    mean = [dot(row, state.mean, shift) for row, shift in zip(step.matrix, step.shift, strict=True)]
    before = state.matrix()
    half = [[dot(row, column) for column in before] for row in step.matrix]
    covariance = [
        dot(step.noise[i], step.noise[j], dot(half[i], step.matrix[j])) for i in range(len(mean)) for j in range(i + 1)
    ]
    return Gaussian(filled(mean, state.mean[0]), filled(covariance, state.mean[0]))


def propagate(state: Sequence[Tensor], step: Transition, normals: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """One draw of the next state, given one standard normal for each state."""
    rows = zip(*step, strict=True)
    return filled([dot(noise, normals, dot(row, state, shift)) for row, shift, noise in rows], state[0])


def innovation(state: Gaussian, reading: Tensor, offset: Entry, loading: Vector, noise_var: Tensor) -> Innovation:
    """For reading = offset + loading @ state + noise."""
    link: Vector = [0.0] * len(loading)
    variance = noise_var
    if state.covariance:
        link = [dot(row, loading) for row in state.matrix()]
        # Rounding can take a covariance just below zero.
        variance = noise_var + torch.relu(filled([dot(link, loading)], state.mean[0])[0])
    variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
    return Innovation(reading - dot(loading, state.mean, offset), variance, link)


def correct(state: Gaussian, seen: Innovation) -> Gaussian:
    link = filled(seen.link, state.mean[0])
    gain = [entry / seen.variance for entry in link]
    pairs = [(i, j) for i in range(len(gain)) for j in range(i + 1)]
    return Gaussian(
        tuple(torch.addcmul(mean, weight, seen.error) for mean, weight in zip(state.mean, gain, strict=True)),
        tuple(
            torch.addcmul(entry, gain[i], link[j], value=-1)
            for entry, (i, j) in zip(state.covariance, pairs, strict=True)
        ),
    )


def draw(state: Gaussian, normals: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """One draw of the state, by a Cholesky factor that allows a singular covariance."""
    if not state.covariance:
        return state.mean
    covariance = [filled(row, state.mean[0]) for row in state.matrix()]
    factor: list[list[Tensor]] = []
    for i, entries in enumerate(covariance):
        row: list[Tensor] = []
        for j in range(i):
            row.append(((entries[j] - dot(row, factor[j][:j])) / factor[j][j]).nan_to_num(0.0, 0.0, 0.0))
        factor.append([*row, (entries[i] - dot(row, row)).clamp_min(0).sqrt()])
    drawn = [dot(row, normals[: len(row)], mean) for row, mean in zip(factor, state.mean, strict=True)]
    return filled(drawn, state.mean[0])
