"""Applying a model's registration modules to known motions. The encoder is fixed, so nothing here needs training."""

import pytest
import torch

from bayesreg.evaluation.motion import warping_index
from bayesreg.fields.operations import exponential, resize, smooth, warp
from bayesreg.groupwise.inference import run_network
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.model.encoder import Encoder
from bayesreg.groupwise.model.network import Architecture, GroupModel
from bayesreg.groupwise.stacks import Store
from bayesreg.training.group_data import random_spline

NEWTON = {"passes": (8, 8), "smoothness": 1.0, "sharpening": 3.0}
DIFFUSION = {"passes": (8, 8), "diffusion": 2.0}


class Bands(Encoder):
    """Three classes, by intensity alone."""

    def forward(self, images, modalities):
        self.seen = images
        centres = torch.tensor([0.1, 0.5, 0.9]).view(3, *[1] * (images.ndim - 2))
        return [-12 * (each - centres) ** 2 for each in (resize(images, [n // 2 for n in images.shape[2:]]), images)]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def blobs(*shape):
    """Flat regions between sharp edges."""
    noise = smooth(torch.randn(1, 1, *shape), 3.0)
    return (6 * noise / noise.std()).sigmoid()


def model_of(dimensions, **options):
    architecture = Architecture(("a",), dimensions, (4, 4), (3, 3), demons_scaling="gain", demons_window=1, **options)
    return GroupModel(architecture, encoder=Bands())


def register(model, images, masks=None):
    store = Store(len(images), images[0].numel(), images.device)
    coverage = torch.ones_like(images) if masks is None else masks
    group = Group(store.stack([images]), store.stack([coverage]), [0] * len(images), masks is not None)
    return exponential(torch.cat(list(run_network(model, group, group.modalities)[0].total)))


def index_left(truth, found):
    """Away from the border, where the motion has carried the image out of its box."""
    inner = (..., *[slice(4, -4)] * (truth.ndim - 2))
    return warping_index((found + warp(truth, found))[inner].flatten(2).mT.numpy())


@pytest.mark.parametrize("shape", [(48, 56), (24, 28, 24)])
def test_newton_steps_recover_a_motion_best_where_each_image_has_spots_of_its_own(shape):
    truth = random_spline(shape, 12, 3.5, 3)
    spots = smooth(torch.randn(3, 1, *shape), 1.5)
    images = warp(torch.where(spots > 1.5 * spots.std(), 0.5, blobs(*shape)), truth)
    newton, smoothed, once = (
        index_left(truth, register(model_of(len(shape), **options), images)) for options in (NEWTON, DIFFUSION, {})
    )
    assert newton < 0.9 * min(smoothed, once)
    assert newton < 0.55 * index_left(truth, 0 * truth)


def test_newton_steps_follow_a_network_modules_own_proposal():
    """An untrained network proposes no move, whatever the maps show."""
    images = warp(blobs(32, 32).expand(2, 1, -1, -1), random_spline((32, 32), 12, 3, 2))
    assert not register(model_of(2, registration="network", **NEWTON), images).any()


@pytest.mark.parametrize("options", [NEWTON, DIFFUSION], ids=["newton", "diffusion"])
def test_what_lies_outside_a_mask_moves_nothing(options):
    images, masks = blobs(48, 48).repeat(3, 1, 1, 1), torch.ones(3, 1, 48, 48)
    images[0, ..., 28:], masks[0, ..., 24:] = images[0, ..., 28:].roll(2, 1), 0
    plain, masked = (register(model_of(2, **options), images, each)[0, 0, :, 32:].mean() for each in (None, masks))
    assert abs(masked) < 0.1 < 0.6 < plain


@pytest.mark.parametrize("masked", [False, True])
def test_only_a_model_that_learnt_from_masked_images_sees_them_masked(masked):
    model, images, masks = model_of(2, masked=masked), blobs(16, 16).repeat(2, 1, 1, 1), torch.ones(2, 1, 16, 16)
    masks[..., 8:] = 0
    register(model, images, masks)
    assert torch.equal(model.encoder.seen, (images * masks if masked else images)[-1:])
