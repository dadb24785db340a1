"""Compressing voxels as gzip."""

import zlib
from typing import Any

import numpy as np

_GZIP_WINDOW = 31


def gzip_packer(dtype: np.dtype) -> Any:
    """A compressor with `compress` and `flush`. ISA-L's is several times faster, but Slicer does without it."""
    try:
        from isal import isal_zlib
    except ImportError:
        # Measured values hardly repeat but in runs, and looking for runs alone is several times faster.
        strategy = zlib.Z_RLE if dtype.kind == "f" else zlib.Z_DEFAULT_STRATEGY
        return zlib.compressobj(1, wbits=_GZIP_WINDOW, strategy=strategy)
    return isal_zlib.compressobj(1, wbits=_GZIP_WINDOW)
