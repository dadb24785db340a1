"""The group task in the training loop."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from bayesreg import Grid, GroupSettings, io, register_group
from bayesreg.errors import InputError
from bayesreg.io.checkpoints import read_checkpoint
from bayesreg.training.config import ConfigError, read_config
from bayesreg.training.group_data import GroupData, GroupSampler
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.loop import train
from phantoms import make_grid, phantom

CONFIGURATIONS = Path(__file__).parents[3] / "Resources" / "Training"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    (folder / "subject").mkdir()
    for contrast, name in enumerate(("t1", "t2")):
        image, labels = phantom(make_grid(), contrast=contrast)
        io.write_image(image, folder / "subject" / f"scan_{name}.nii")
    io.write_image(labels, folder / "labels.nii")
    return folder


@pytest.mark.parametrize("path", sorted(CONFIGURATIONS.glob("*group*.toml")), ids=lambda path: path.name)
def test_the_shipped_configurations_are_valid(path):
    assert read_config(path, GroupRecipe).model.modalities
    with pytest.raises(ConfigError, match=r"data\.patch"):
        read_config(path, GroupRecipe, ["data.patch=[7]"])


@pytest.mark.parametrize("source", [{"subjects": ("subject",)}, {"label_maps": ("labels.nii",)}])
def test_a_groups_images_share_their_anatomy_until_they_are_deformed(folder, source):
    torch.manual_seed(0)
    data = GroupData(folder, (16, 16, 16), batch=4, control_spacings_mm=(20.0,), whole_head_share=0, **source)
    sampler, rng = GroupSampler(data, ["t1", "t2"]), np.random.default_rng(0)
    mismatch = []
    for aligned in (True, False):
        images, truth = sampler.draw(["t1", "t2"], rng, aligned=aligned)
        assert (images.shape, bool(truth.any())) == ((2, 4, 1, 16, 16, 16), not aligned)
        mismatch.append(float(((images[0] > 0.05) != (images[1] > 0.05)).float().mean()))
    assert mismatch[0] < 0.5 * mismatch[1]


def test_a_partial_2d_run_learns_and_its_checkpoint_registers_slices(folder, tmp_path):
    overrides = {
        "training": f'output="{tmp_path.as_posix()}" steps=100 warmup_steps=0 optimiser="adamw" precision="fp32"',
        "data": f'folder="{folder.as_posix()}" subjects=["subject"] patch=[16,16] batch=2',
        "model": 'modalities=["t1","t2"] widths=[8,8] classes=[4,4] passes=[4,4] smoothness=3',
        "learning": 'strategy="partial" aligned_steps=96 freeze_statistics_after=98',
    }
    settings = [f"{table}.{setting}" for table, line in overrides.items() for setting in line.split()]
    reports = []
    checkpoint = train(
        read_config(CONFIGURATIONS / "group-slices.toml", GroupRecipe, settings), GroupTask, reports.append
    )
    errors = [report.terms["reconstruction"] for report in reports]
    assert np.mean(errors[15:20]) < 0.8 * np.mean(errors[:3])
    assert "velocity" in reports[-1].terms
    scores = reports[-1].validation
    assert scores["warping_index"] < 0.9 * scores["warping_index_before"]

    grid = Grid((32, 36, 1), np.array([[2, 0, 0, -32], [0, 2, 0, -36], [0, 0, 2, 0], [0, 0, 0, 1.0]]))
    slices = [phantom(grid, contrast=contrast)[0] for contrast in (0, 1)]
    result = register_group(slices, GroupSettings(checkpoint=checkpoint), modalities=["t1", "t2"])
    assert (len(result.structural_maps(0)), len(result.level_transforms(0))) == (4, 3)
    assert result.warped(1).grid.matches(grid)


def small_recipe(folder, output, *overrides):
    settings = 'data.subjects=["subject"] data.patch=[16,16] data.batch=1 data.validation_batches=1 training.steps=6'
    settings += " learning.aligned_steps=1"
    model = 'model.modalities=["t1","t2"] model.widths=[4,4] model.classes=[3,3] model.passes=[1,1]'
    places = f"data.folder={folder}", f"training.output={output}"
    return read_config(
        CONFIGURATIONS / "group-slices.toml", GroupRecipe, [*places, *settings.split(), *model.split(), *overrides]
    )


def test_workers_change_nothing_and_the_best_model_is_that_of_the_least_warping_index(folder, tmp_path):
    common = 'data.label_maps=["labels.nii"]', "training.validate_every=1", "training.decay_steps=6"
    fed, reports = small_recipe(folder, tmp_path / "fed", *common, "training.workers=2"), []
    train(fed, GroupTask, reports.append)
    best = min(reports, key=lambda report: report.validation["warping_index"]).step
    assert json.loads(fed.training.history.read_text())["best_step"] == best
    again = []
    train(small_recipe(folder, tmp_path / "all", *common), GroupTask, again.append)
    assert [report.terms for report in again] == [report.terms for report in reports]
    shorter = train(small_recipe(folder, tmp_path / "shorter", *common, f"training.steps={best}"), GroupTask)
    found, expected = (read_checkpoint(path, kind="group").arrays for path in (fed.training.best, shorter))
    assert all(np.array_equal(found[name], expected[name]) for name in expected)


def test_held_out_subjects_are_validated_on_and_never_trained_on(folder, tmp_path):
    shutil.copytree(folder / "subject", tmp_path / "subject")
    (tmp_path / "subject2").mkdir()
    for name in ("t1", "t2"):
        io.write_image(phantom(make_grid(scale=1.5), contrast=1)[0], tmp_path / "subject2" / f"{name}.nii")

    def batch_and_scores(*overrides):
        torch.manual_seed(0)
        task = GroupTask(small_recipe(tmp_path, tmp_path / "run", "data.batch=4", *overrides), torch.device("cpu"))
        assert len(pickle.dumps(task.feed)) < 5000  # It holds paths, not scans.
        with torch.no_grad():
            task.model.eval()
            return task.feed.take(0, np.random.default_rng(0))[0], task.validate()

    batch, scores = batch_and_scores('data.subjects=["subject*"]', 'data.validation_subjects=["subject2"]')
    assert torch.equal(batch, batch_and_scores()[0])
    assert scores == batch_and_scores('data.subjects=["subject2"]')[1] != batch_and_scores()[1]
    with pytest.raises(InputError, match="held out for validation"):
        batch_and_scores('data.validation_subjects=["subject"]')
    with pytest.raises(ConfigError, match=r"training\.patience.*validation_subjects"):
        batch_and_scores("training.patience=2")
