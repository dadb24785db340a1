import os
import pickle

import pytest
import safetensors.torch
import torch

from bayesreg.errors import InputError, OutputError
from bayesreg.io import checkpoints
from bayesreg.io.checkpoints import read_checkpoint, write_checkpoint
from bayesreg.sir.network import Model, load_model
from bayesreg.sir.network.architecture import Architecture, ProposalNetwork


@pytest.fixture
def model():
    return Model(ProposalNetwork(Architecture(widths=(4, 4, 4), rank=2)), 1.5, {}, {})


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "own.safetensors")
    return tmp_path / "own.safetensors"


def test_own_checkpoint_comes_back_whole(model, path):
    images, loaded = torch.rand(2, 9, 10, 11), load_model(path)
    assert loaded.spacing_mm == 1.5
    assert torch.equal(loaded.propose(*images).low_rank, model.propose(*images).low_rank)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[:-100],
        lambda content: content[:-100] + bytes([content[-100] ^ 1]) + content[-99:],
        lambda content: b"",
        lambda content: pickle.dumps({"weights": 1}),
    ],
    ids=["cut short", "one bit flipped", "empty", "a pickle"],
)
def test_corrupt_file(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"own\.safetensors is damaged.*Copy it again"):
        load_model(path)


def test_file_of_another_program(path):
    safetensors.torch.save_file({"weight": torch.zeros(2)}, path)
    with pytest.raises(InputError, match="written by another program"):
        load_model(path)


def test_checkpoint_of_another_kind(path):
    write_checkpoint(path, {"weight": torch.zeros(2)}, kind="group", metadata={})
    with pytest.raises(InputError, match="is a 'group' checkpoint, but a 'sir' checkpoint is needed"):
        load_model(path)


def test_newer_format(model, path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(checkpoints, "FORMAT_VERSION", checkpoints.FORMAT_VERSION + 1)
        model.save(path)
    with pytest.raises(InputError, match=r"format version 2.*Update bayesreg"):
        load_model(path)


@pytest.mark.parametrize(("change", "message"), [({"rank": 3}, "do not fit"), ({"backbone": "vit"}, "cannot build")])
def test_description_that_does_not_fit(model, path, change, message):
    metadata = read_checkpoint(path, kind="sir").metadata
    metadata["architecture"] |= change
    write_checkpoint(path, model.network.state_dict(), kind="sir", metadata=metadata)
    with pytest.raises(InputError, match=message):
        load_model(path)


def test_unknown_name_lists_the_bundled_ones():
    with pytest.raises(InputError, match=r"no checkpoint 'brian'.*Bundled checkpoints: brain\."):
        load_model("brian")


def test_failed_save_leaves_the_earlier_file(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OutputError, match="no space left"):
        write_checkpoint(path, {"weight": torch.zeros(2)}, kind="sir", metadata={})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
