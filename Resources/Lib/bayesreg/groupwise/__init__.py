"""Co-registering any number of scans of mixed contrasts into their own common space.

Names load on first use, so that Slicer can import `modalities` before torch is installed.
"""

from importlib import import_module
from typing import Any

_HOMES = {"register_group": "registration", "GroupSettings": "settings", "GroupRegistration": "result"}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
