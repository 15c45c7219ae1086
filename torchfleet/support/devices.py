"""Choosing a device, and seeding work on it."""

import hashlib

import torch

from torchfleet.support.errors import InputError

DeviceLike = str | torch.device


def choose_device(name: DeviceLike = "auto") -> torch.device:
    """The device called `name`; `auto` is CUDA where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f'Unknown device "{name}". Choose auto, cpu or cuda.') from None
    if device.type == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device here. Use --device cpu.")
    return device


def seeded(seed: int, *purpose: object) -> torch.Generator:
    """A CPU generator whose stream depends on `seed` and `purpose` alone.

    Drawing on the CPU gives every device the same numbers.
    """
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=7).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest, "big"))
