"""Counter-based standard normal noise: the same on any device, thread count and library version.

A stored posterior keeps only the numbers of its candidates, so this definition is part of its format. Counter `n`
is hashed with two keys; the Box-Muller transform turns the two hashes into elements `n` and `n + half`.
"""

import hashlib
import math
import struct
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.runtime import compiled, inlined, use_compiled

_FIRST, _SECOND = 0x21F0AAAD, 0x735A2D97  # Multipliers of a low-bias 32-bit mixer; both below 2**31.
_UNIT = 2.0**-24


def _keys(seed: int, stream: int) -> tuple[int, ...]:
    return struct.unpack("<3I", hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=12).digest())


@inlined
def _mix(x: np.uint32) -> np.uint32:
    x = np.uint32(np.uint32(x ^ (x >> np.uint32(16))) * np.uint32(_FIRST))
    x = np.uint32(np.uint32(x ^ (x >> np.uint32(15))) * np.uint32(_SECOND))
    return np.uint32(x ^ (x >> np.uint32(15)))


@inlined
def _log(x: np.float32) -> np.float32:
    """The logarithm by the series of atanh, since a library call would stop the loop from being vectorised."""
    f = np.float32
    bits = np.int32(f(x).view(np.int32) - np.int32(0x3F3504F3))  # Mantissas run from sqrt(1/2) to sqrt(2).
    mantissa = np.int32(np.int32(bits & np.int32(0x7FFFFF)) + np.int32(0x3F3504F3)).view(np.float32)
    t = (mantissa - f(1)) / (mantissa + f(1))
    s = t * t
    return f(np.int32(bits >> np.int32(23))) * f(math.log(2)) + t * (
        f(2) + s * (f(2 / 3) + s * (f(2 / 5) + s * f(2 / 7)))
    )


@compiled
def _fill(cosines: np.ndarray, sines: np.ndarray, key: np.uint32, radius_key: np.uint32, angle_key: np.uint32) -> None:
    f = np.float32
    for n in range(len(cosines)):
        base = _mix(np.uint32(np.uint32(n) + key))
        uniform = f(np.int32(_mix(np.uint32(base ^ radius_key)) >> np.uint32(8)) + np.int32(1)) * f(_UNIT)
        radius = np.sqrt(abs(f(2) * _log(uniform)))
        half = (f(np.int32(_mix(np.uint32(base + angle_key)) >> np.uint32(8))) * f(_UNIT) - f(0.5)) * f(math.pi)
        s = half * half
        sine = half * (
            f(1) + s * (f(-1 / 6) + s * (f(1 / 120) + s * (f(-1 / 5040) + s * (f(1 / 362880) - s * f(1 / 39916800)))))
        )
        cosine = f(1) + s * (f(-1 / 2) + s * (f(1 / 24) + s * (f(-1 / 720) + s * (f(1 / 40320) - s * f(1 / 3628800)))))
        cosines[n], sines[n] = radius * (f(1) - f(2) * sine * sine), radius * f(2) * sine * cosine


def normal_noise(seed: int, stream: int, count: int, device: torch.device, out: Tensor | None = None) -> Tensor:
    """`count` standard normal numbers. `out`, a hint, holds `count` rounded up to even."""
    if not use_compiled(torch.empty(0, device=device)):
        return normal_noise_twin(seed, stream, count, device)
    half = (count + 1) // 2
    out = torch.empty(2 * half) if out is None else out
    _fill(out.numpy()[:half], out.numpy()[half : 2 * half], *map(np.uint32, _keys(seed, stream)))
    return out[:count]


def last_noise(seed: int, stream: int, count: int, last: int) -> np.ndarray:
    """The `last` of the numbers of `normal_noise`, without the cost of the others."""
    half, (key, *others) = (count + 1) // 2, _keys(seed, stream)
    first = max(count - last - half, 0)
    both = np.empty((2, half - first), np.float32)
    _fill(both[0], both[1], *map(np.uint32, ((key + first) % 2**32, *others)))
    return both.ravel()[: both.size - count % 2][-last:]


def _mix_twin(x: Tensor) -> Tensor:
    """On int32, whose products wrap as unsigned ones do; the masks make the shifts logical."""
    x = (x ^ ((x >> 16) & 0xFFFF)) * _FIRST
    x = (x ^ ((x >> 15) & 0x1FFFF)) * _SECOND
    return x ^ ((x >> 15) & 0x1FFFF)


def normal_noise_twin(seed: int, stream: int, count: int, device: torch.device) -> Tensor:
    return normal_noises_twin(seed, [stream], count, device)[0]


def normal_noises_twin(seed: int, streams: Sequence[int], count: int, device: torch.device) -> Tensor:
    """One row for each stream."""
    keys = np.array([_keys(seed, stream) for stream in streams], np.uint32).view(np.int32)
    key, radius_key, angle_key = torch.from_numpy(keys).to(device).split(1, 1)
    base = _mix_twin(torch.arange((count + 1) // 2, dtype=torch.int32, device=device) + key)
    radius = (-2 * ((((_mix_twin(base ^ radius_key) >> 8) & 0xFFFFFF) + 1) * _UNIT).log()).sqrt()
    angle = (((_mix_twin(base + angle_key) >> 8) & 0xFFFFFF) * _UNIT - 0.5) * (2 * math.pi)
    return torch.cat([radius * angle.cos(), radius * angle.sin()], 1)[:, :count]
