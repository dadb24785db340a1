"""`bayesreg train finetune`, from the bundled models to what the Slicer panels open."""

import json
import shutil

import numpy as np
import pytest

from bayesreg.io.checkpoints import read_checkpoint
from bayesreg.training.card import write_cards
from bayesreg.training.selection import Criterion
from bayesreg.training.settings import TrainingSettings
from bayesreg_slicer import checkpoints

SMALL = "--steps=2", "--device=cpu", "--set=training.optimiser=adamw", "--set=training.warmup_steps=0"


def subjects(config, folder, **modalities):
    for number, (name, found) in enumerate(modalities.items()):
        (folder / name).mkdir(parents=True)
        for modality in found:
            (folder / name / f"{modality}.json").write_text("{}")
            shutil.copy(config.parent / "images" / f"{number:02}.nii", folder / name / f"{modality}.nii")
    return folder


def assert_near_but_not_at(start, tuned, kind):
    before, after = (read_checkpoint(each, kind=kind) for each in (start, tuned))
    assert before.metadata["architecture"] == after.metadata["architecture"]
    moves = [np.abs(after.arrays[name] - array).max() for name, array in before.arrays.items() if array.ndim > 1]
    assert 0 < max(moves) < 1e-3  # Two steps of Adam move a weight by about twice the rate.


def test_brain_is_tuned_on_a_folder_and_the_panel_shows_its_card(config, command, tmp_path):
    quick = "--set=data.alignment=box", "--set=data.validation_pairs=2"
    scans, labels = config.parent / "images", config.parent / "labels"
    code, printed = command("train", "finetune", scans, "--labels", labels, "-o", tmp_path, *SMALL, *quick)
    assert code == 0, printed
    assert_near_but_not_at("brain", tmp_path / "best.safetensors", "sir")
    card, history = checkpoints.card(str(tmp_path / "best.safetensors"), "sir"), (tmp_path / "validation.json")
    history = json.loads(history.read_text())
    assert f"for {history['best_step']} steps on 12 subjects" in card
    assert f"to {history['scores'][str(history['best_step'])]['dice']:.4f}" in card
    assert "SynthSeg" in card
    assert str(config.parent) not in card
    assert command("train", "finetune", scans, "--labels", labels, "-o", tmp_path, *SMALL, *quick)[0] == 0
    assert (tmp_path / "best.md").read_text() == card  # "Before" is still the starting model's score.


def test_without_labels_the_mean_is_tuned_and_the_spread_is_kept(config, command, tmp_path):
    quick = "--set=data.alignment=box", "--set=data.validation_pairs=1"
    code, printed = command("train", "finetune", config.parent / "images", "-o", tmp_path, *SMALL, *quick)
    assert code == 0, printed
    before, after = (read_checkpoint(each, kind="sir").arrays for each in ("brain", tmp_path / "model.safetensors"))
    assert {name.split(".")[0] for name in before if not np.array_equal(before[name], after[name])} == {"backbone"}


def test_group_model_is_tuned_on_the_shared_modalities_and_names_no_patient(config, command, tmp_path):
    scans = subjects(config, tmp_path / "scans", Smith=["t1", "t2", "flair"], **{"Jones[2]": ["t1", "t2"]}, notes=[])
    quick = "--set=data.patch=[8,8,8]", "--set=data.batch=1", "--set=data.validation_batches=1"
    code, printed = command("train", "finetune", scans, "--start=brain-group", "-o", scans / "run", *SMALL, *quick)
    assert code == 0, printed
    assert "notes holds no scan" in printed
    model = scans / "run" / "model.safetensors"
    assert_near_but_not_at("brain-group", model, "group")
    card = checkpoints.card(str(model), "group")
    assert "its warping index went from" in card
    assert "Lesjak" in card
    assert not any(name in card + str(model.read_bytes()) for name in ("Smith", "Jones"))


@pytest.mark.parametrize(
    ("folder", "options", "message"),
    [
        ("absent", [], "is not a folder"),
        ("a", [], "holds 1 scans in NIfTI"),
        ("a", ["--start=liver"], "There is no checkpoint 'liver'"),
        (".", ["--start=brain-group"], "have only [] in common"),
        (".", ["--start=brain-group", "--labels=a"], "learns without labels"),
    ],
)
def test_unusable_input_starts_nothing(config, command, tmp_path, folder, options, message):
    scans = subjects(config, tmp_path, a=["t1"], b=["t2"]) / folder
    code, printed = command("train", "finetune", scans, "-o", tmp_path / "run", *options)
    assert (code, (tmp_path / "run").exists()) == (2, False)
    assert message in printed


@pytest.mark.parametrize(("higher_is_better", "warned"), [(True, True), (False, False)])
def test_the_card_says_when_nothing_was_gained(tmp_path, higher_is_better, warned):
    settings = TrainingSettings(tmp_path, 5)
    settings.history.write_text('{"scores": {"5": {"score": 0.4}}}')
    write_cards(settings, tmp_path / "mine", (2, 2), Criterion("score", higher_is_better), {"score": 0.5})
    assert ("keep the starting model" in (tmp_path / "best.md").read_text()) == warned
