from pathlib import Path

import numpy as np
import pytest
import torch

import bayesreg
from bayesreg.bundled import demo_files
from bayesreg.io import read_image
from bayesreg.io.checkpoints import BUNDLED_FOLDER
from bayesreg.kernels.spline import lattice_shape, upsample
from bayesreg.kernels.warp import identity_grid, sample_twin
from bayesreg.prepare.scan import Scan
from bayesreg.sir.network import load_model
from bayesreg.sir.network.architecture import Architecture, ProposalNetwork
from bayesreg.spatial import Grid, Volume
from phantoms import bend, make_grid, phantom

ARCHITECTURES = {
    "unet": Architecture(),
    "pyramid": Architecture("pyramid", (8, 8, 8), (1, 2, 1)),
    "local": Architecture(widths=(4, 4, 4), covariance="local"),
}
FIRST_BRAIN = Path(__file__).parent / "stored" / "brain-0.1.0.safetensors"


@pytest.mark.parametrize("architecture", ARCHITECTURES.values(), ids=ARCHITECTURES)
@pytest.mark.parametrize("shape", [(16, 17, 22), (2, 19, 1)])
def test_proposal_fits_the_lattice_of_any_image(architecture, shape):
    with torch.no_grad():
        proposal = ProposalNetwork(architecture).eval()(*torch.rand(2, *shape)).proposal()
    assert proposal.columns().shape == (25, 3, *lattice_shape(shape))
    assert proposal.mean.shape == proposal.factor.scale.shape == (3, *lattice_shape(shape))
    assert proposal.mean.isfinite().all()


@pytest.mark.parametrize("architecture", ARCHITECTURES.values(), ids=ARCHITECTURES)
def test_network_runs_wholly_on_another_device(architecture):
    network = ProposalNetwork(architecture).to("meta")
    prediction = network(*torch.rand(2, 12, 12, 12, device="meta"))
    sum(part.sum() for part in prediction if isinstance(part, torch.Tensor)).backward()
    assert {parameter.grad.device.type for parameter in network.parameters()} == {"meta"}


def test_off_diagonals_stay_below_the_diagonal_whatever_the_weights():
    network = ProposalNetwork(Architecture()).requires_grad_(False)
    network.heads["factor"][-1].weight[3:] *= 1e6
    prediction = network(*torch.rand(2, 12, 12, 12))
    rows, links = prediction.neighbours.abs().sum(1), prediction.links.abs()
    assert 0.9 < max((rows[0] + links[0] + links[1]).max(), (rows[1] + links[2]).max(), rows[2].max()) < 1


def test_bundled_model_is_small_and_carries_no_paths():
    assert (BUNDLED_FOLDER / "brain.safetensors").stat().st_size < 10e6
    assert "/" not in str(load_model("brain").recipe)


def test_bundled_model_recovers_a_known_warp_of_a_real_brain(shared_data):
    moving = Scan.of(read_image(shared_data / "contrasts/patient07/t1.nii.gz")).image[35:105, 50:120, 40:110]
    voxels = identity_grid(moving.shape, moving)
    truth = 3 * torch.sin(voxels.roll(1, 0) / 12)
    fixed = sample_twin(moving[None], (voxels + truth).movedim(0, -1))[0]
    error = upsample(load_model("brain").propose(fixed, moving).mean, moving.shape) - truth
    assert truth.norm(dim=0).mean() > 3
    assert error[:, 8:-8, 8:-8, 8:-8].norm(dim=0).mean() < 1


def test_bundled_model_knows_its_own_kind_of_scan(shared_data):
    def scan(name):
        return Scan.of(read_image(shared_data / f"contrasts/patient07/{name}.nii.gz")).volume()

    model, t1 = load_model("brain"), scan("t1")
    small = Volume(t1.data[50:90, 60:100, 50:90], Grid((40, 40, 40), np.eye(4)))
    assert model.unlike_training_data(t1, t1) is None
    assert "moving image has another contrast" in model.unlike_training_data(t1, scan("t2"))
    assert "fixed image has another contrast" in model.unlike_training_data(scan("flair"), t1)
    assert "covers less tissue" in model.unlike_training_data(small, small)


def test_bundled_model_registers_the_demo_pair_alone_and_refined():
    files = demo_files()
    scans = [read_image(files[role]) for role in ("fixed", "moving")]
    labels = {name: bayesreg.read_labels(files[name]) for name in ("fixed_labels", "moving_labels")}
    matches = []
    for refine in (False, True):
        settings = bayesreg.RegistrationSettings(checkpoint="brain", refine=refine, candidates=48, samples=4)
        found = bayesreg.register(*scans, settings, **labels)
        assert (found.settings.checkpoint, found.failures) == ("brain", ())
        assert found.propagated.dice["mean"] > 0.72
        assert not any("understate" in note for note in found.notes)
        matches.append(found.quality.match_after)
    assert matches[1] > matches[0] > found.quality.match_before + 0.1


def test_the_brain_of_the_first_release_still_registers_and_warns_of_its_narrow_samples():
    files = demo_files()
    settings = bayesreg.RegistrationSettings(checkpoint=FIRST_BRAIN, refine=False, candidates=8, samples=2)
    found = bayesreg.register(read_image(files["fixed"]), read_image(files["moving"]), settings)
    assert found.quality.match_after > found.quality.match_before + 0.1
    assert any("understate" in note for note in found.notes)


def test_scans_unlike_the_training_data_are_fitted_alone_with_a_note():
    scans = phantom(make_grid(), bend)[0], phantom(make_grid(), seed=1)[0]
    found, alone = (
        bayesreg.register(*scans, bayesreg.RegistrationSettings(checkpoint=name, candidates=32, samples=4))
        for name in ("brain", "none")
    )
    assert found.settings.checkpoint == "none"
    assert "The model brain was not used" in found.notes[0]
    np.testing.assert_array_equal(found.warped.data, alone.warped.data)
