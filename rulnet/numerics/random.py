"""Randomness that depends on a seed and a purpose, never on global state."""

import hashlib

import torch


def seeded(seed: int, *purpose: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator of its own for each seed and purpose, such as `seeded(0, "batch", step)`."""
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=7).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest, "little"))
