"""Choosing the torch device."""

import os

import torch

from bayesreg.errors import SettingsError


def resolve_device(name: str) -> torch.device:
    """`auto`, `cpu`, `cuda` or `cuda:N` as a device that exists. Under torchrun each rank takes its own card."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    kind, _, number = name.partition(":")
    if kind != "cuda" or (number and not number.isdigit()):
        raise SettingsError(f"device is {name!r}; choose auto, cpu, cuda or cuda:N.")
    cards = torch.cuda.device_count()
    if cards == 0 or (number and int(number) >= cards):
        raise SettingsError(f"device is {name!r}, but torch finds {cards} CUDA devices here; choose cpu or auto.")
    return torch.device("cuda", int(number) if number else int(os.environ.get("LOCAL_RANK", "0")) % cards)
