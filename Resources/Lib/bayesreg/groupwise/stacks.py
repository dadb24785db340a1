"""One tensor for each image of a group, held in chunks that move to temporary files when memory runs short."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bayesreg.errors import OutputError

CHUNK_VOXELS = 2_000_000  # Small images share a tensor, so that each call has enough work.
MEMORY_BYTES = 1_000_000_000


class Store:
    """Splits a group into chunks, and shares one memory budget between all its stacks."""

    def __init__(self, images: int, voxels: int, device: torch.device) -> None:
        size = max(1, CHUNK_VOXELS // voxels)
        self.chunks = [range(start, min(start + size, images)) for start in range(0, images, size)]
        self.images, self.device, self.free_bytes = images, device, MEMORY_BYTES
        self._folder: Path | None = None
        self._numbers = count()

    def stack(self, chunks: Iterable[Tensor] = ()) -> "Stack":
        """A stack of one ``[images in the chunk, ...]`` tensor for each chunk."""
        stack = Stack(self)
        for chunk in chunks:
            stack.append(chunk)
        return stack

    def spill(self, tensor: Tensor) -> Path:
        """Write a tensor to a file that lasts no longer than the store."""
        try:
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="bayesreg-"))
                weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
            path = self._folder / f"{next(self._numbers)}.npy"
            np.save(path, tensor.cpu().numpy())
        except OSError as error:
            raise OutputError(
                f"A group this large needs scratch space in {tempfile.gettempdir()}, which failed: {error}. "
                "Free some space there, or point TMPDIR at a larger disk."
            ) from error
        return path


class _Chunk:
    """A tensor in memory or in a file; either is given back when the chunk is dropped."""

    def __init__(self, store: Store, tensor: Tensor) -> None:
        self._store, self._bytes = store, 0
        self._held: Tensor | Path = tensor
        if tensor.nbytes <= store.free_bytes:
            self._bytes = tensor.nbytes
            store.free_bytes -= self._bytes
        else:
            self._held = store.spill(tensor)

    def __del__(self) -> None:
        self._store.free_bytes += self._bytes
        if isinstance(self._held, Path):
            self._held.unlink(missing_ok=True)

    def load(self) -> Tensor:
        tensor = torch.from_numpy(np.load(self._held)) if isinstance(self._held, Path) else self._held
        return tensor.to(self._store.device, torch.float32)


class Stack:
    """Iterates over its chunks as float32. Treat them as read-only: they may be the stored tensors themselves."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._chunks: list[_Chunk] = []

    def append(self, chunk: Tensor) -> None:
        self._chunks.append(_Chunk(self.store, chunk))

    def __iter__(self) -> Iterator[Tensor]:
        return (chunk.load() for chunk in self._chunks)

    def image(self, number: int) -> Tensor:
        """One image's tensor, with a leading axis of length 1."""
        chunk, row = divmod(number, len(self.store.chunks[0]))
        return self._chunks[chunk].load()[row : row + 1]

    def mean(self) -> Tensor:
        """The mean over images, with a leading axis of length 1."""
        return mean_of(self)

    def centred(self, shares: "Stack | None" = None) -> "Stack":
        """This stack less its mean over images. With `shares`, each image gives up its share of the sum instead."""
        mean = self.mean()
        if shares is None:
            return self.store.stack(chunk - mean for chunk in self)
        mean = mean / shares.mean()
        return self.store.stack(chunk - share * mean for chunk, share in zip(self, shares, strict=True))


def mean_of(chunks: Iterable[Tensor]) -> Tensor:
    """The mean over the first axis of all chunks, holding one at a time."""
    total, images = torch.zeros(()), 0
    for chunk in chunks:
        total, images = total + chunk.sum(0, keepdim=True), images + len(chunk)
    return total / images
