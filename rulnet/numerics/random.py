"""Randomness that depends on a seed and a purpose, never on global state."""

import hashlib
import math
from contextlib import AbstractContextManager

import torch
from torch import Tensor

_PAIRS = 8  # torch turns a block of twice so many uniform numbers into normal ones, pairing its two halves
_BLOCK = 2 * _PAIRS
_MANTISSA = 2**53  # a uniform float64 is a whole number below this, divided by it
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
    """What `torch.randn` draws, up to rounding, in the type and on the device of `like`.

    On a CPU, torch transforms float64 draws one at a time. Here whole tensors of them are transformed at once.
    """
    count = rows * columns
    if like.dtype != torch.float64 or not like.is_cpu or count < _FEWEST_VECTORISED or count % _BLOCK:
        return torch.randn(rows, columns, generator=generator, dtype=like.dtype, device=like.device)
    bits = like.new_empty(count // _BLOCK, _BLOCK, dtype=torch.int64).random_(generator=generator)
    whole = bits.bitwise_and_(_MANTISSA - 1).double()
    # The Box-Muller transform. `rsqrt` is several times as fast as `sqrt`.
    uniform = torch.rsub(whole[:, :_PAIRS], 1, alpha=1 / _MANTISSA)
    inverse_radius = uniform.log_().mul_(-2).rsqrt_()
    angle = whole[:, _PAIRS:] * (math.tau / _MANTISSA)
    cosine = angle.cos().div_(inverse_radius)
    sine = angle.sin_().div_(inverse_radius)
    return torch.cat([cosine, sine], 1, out=whole).view(rows, columns)
