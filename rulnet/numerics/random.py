"""Randomness that depends on a seed and a purpose, never on global state."""

import hashlib
import math
from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor

_FEWEST_VECTORISED = 4096  # for fewer draws, the further calls cost more than they save


def seeded(seed: int, *purpose: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator of its own for each seed and purpose, such as `seeded(0, "batch", step)`."""
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=7).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest, "little"))


def seed_globally(seed: int, *purpose: int | str, device: torch.device | None = None) -> None:
    """Seed torch's own generators likewise, for code that takes no other, such as dropout."""
    number = seeded(seed, *purpose).initial_seed()
    torch.default_generator.manual_seed(number)
    if device is not None and device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(number)


def sparing_global_state(device: torch.device) -> AbstractContextManager[None]:
    """A block after which torch's own generators, of the CPU and of `device`, are as they were."""
    return torch.random.fork_rng([device] if device.type == "cuda" else [])


def standard_normals(rows: int, columns: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """[rows, columns] in the type and on the device of `like`.

    On a CPU, torch draws float64 normals one at a time. Here whole arrays of NumPy's uniform numbers are transformed at
    once, by Box and Muller's rule. With t the tangent of half their angle, which spares a sine and a cosine,

        z1, z2 = r (1 - t^2) / (1 + t^2), r 2t / (1 + t^2),   where r = sqrt(-2 log u1) and t = tan(pi u2).
    """
    count = rows * columns
    if like.dtype != torch.float64 or not like.is_cpu or count < _FEWEST_VECTORISED:
        return torch.randn(rows, columns, generator=generator, dtype=like.dtype, device=like.device)
    seed = int(torch.randint(2**62, (), generator=generator, device=like.device))
    radius, tangent = pairs = np.random.Generator(np.random.SFC64(seed)).random((2, (count + 1) // 2))
    np.log(np.subtract(1, radius, out=radius), out=radius)
    np.sqrt(np.multiply(radius, -2, out=radius), out=radius)
    np.tan(np.multiply(tangent, math.pi, out=tangent), out=tangent)
    share = np.square(tangent)
    share += 1
    np.divide(radius, share, out=share)
    share *= 2
    np.subtract(share, radius, out=radius)
    tangent *= share
    return torch.from_numpy(pairs.ravel()[:count].reshape(rows, columns))
