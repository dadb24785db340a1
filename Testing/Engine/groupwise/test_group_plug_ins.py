"""The learned baselines, TransMorph, PIViT, ModeT, and masks in training."""

from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import mutual_info_score

from bayesreg import Grid, GroupSettings, Volume, io, register_group
from bayesreg.errors import InputError, SettingsError
from bayesreg.fields.operations import smooth, warp
from bayesreg.groupwise.checkpoint import TrainedModel, build_model, load_model, save_model
from bayesreg.groupwise.model.baseline import BaselineModel, baseline_loss, pairwise_information, template_information
from bayesreg.groupwise.model.elbo import LossWeights, negative_elbo
from bayesreg.groupwise.model.modet import ModeTModule
from bayesreg.groupwise.model.network import Architecture
from bayesreg.groupwise.model.swin import WindowAttention
from bayesreg.training.config import ConfigError, build_config
from bayesreg.training.group_data import GroupData, GroupSampler, random_spline
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.loop import train
from phantoms import bend, make_grid, phantom

PLUG_INS = {
    "APE-Att": {"baseline": "ape", "baseline_repeats": 2},
    "CTE-Att": {"baseline": "cte", "baseline_repeats": 2},
    "TransMorph": {"encoder": "transmorph", "registration": "network", "widths": [4, 4, 8], "classes": [3, 3, 4]},
    "PIViT": {"registration": "network", "registration_network": "pivit"},
    "ModeT": {"registration": "network", "registration_network": "modet"},
}
SLICE = Grid((32, 36, 1), np.array([[2, 0, 0, -32], [0, 2, 0, -36], [0, 0, 2, 0], [0, 0, 0, 1.0]]))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def one_pair(tmp_path, monkeypatch):
    """Every draw is the same pair under the same known motion, so that a few steps learn it. The loss never sees it."""
    (tmp_path / "subject").mkdir()
    io.write_image(phantom(SLICE)[0], tmp_path / "subject" / "t1.nii")
    truth, texture = random_spline((32, 36), 12, 3, 2), smooth(torch.randn(1, 1, 32, 36), 2.0)
    images = warp((2 * texture / texture.std()).sigmoid().expand(2, 1, -1, -1), truth)
    monkeypatch.setattr(GroupSampler, "draw", lambda *_, aligned: (images[:, None], truth[:, None]))


def recipe_of(folder, model, **learning):
    tables = {
        "training": {"output": folder / "run", "steps": 40, "optimiser": "adamw", "learning_rate": 0.02},
        "data": {"folder": folder, "subjects": ["subject"], "patch": [16, 16], "validation_batches": 1},
        "model": {"modalities": ["t1"], "dimensions": 2, "widths": [8, 8], "classes": [4, 4], "squarings": 1} | model,
        "learning": {"images_per_modality": 2} | learning,
    }
    return build_config(tables, GroupRecipe, ["training.warmup_steps=0", "training.final_learning_rate=0.005"], "test")


@pytest.mark.parametrize("name", PLUG_INS)
def test_a_plug_in_learns_to_lower_the_index_and_comes_back_from_its_checkpoint(name, one_pair, tmp_path):
    recipe, reports = recipe_of(tmp_path, PLUG_INS[name]), []
    checkpoint = train(recipe, GroupTask, reports.append)
    scores = reports[-1].validation
    untrained = GroupTask(recipe, torch.device("cpu"))
    untrained.model.eval()
    assert scores["warping_index"] < 0.9 * min(scores["warping_index_before"], untrained.validate()["warping_index"])
    restored = GroupTask(recipe, torch.device("cpu"), load_model(checkpoint).model)
    assert restored.validate() == pytest.approx(scores)


@pytest.mark.parametrize("name", PLUG_INS)
def test_the_loss_reaches_every_weight_of_a_plug_in_in_3d(name):
    sizes = {"widths": (8, 4, 4), "classes": (3, 3, 3), "squarings": 1}
    model = build_model(Architecture(("a", "b"), **PLUG_INS[name] | sizes)).channels_last()
    for parameter in model.parameters():  # Heads start at zero, which hides what lies before them.
        parameter.data += 0.1 * torch.randn_like(parameter)
    images = torch.rand(4, 1, 1, 8, 12, 8)
    with torch.autocast("cpu", torch.bfloat16):
        if isinstance(model, BaselineModel):
            terms = baseline_loss(model, images, LossWeights())
        else:
            terms = negative_elbo(model, images, [0, 0, 1, 1], LossWeights(coarse_reconstruction=1))
    terms["loss"].backward()
    assert [name for name, value in model.named_parameters() if value.grad is None or value.grad.isnan().any()] == []


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("shape", [(5, 8), (3, 6, 5)])
def test_window_attention_is_full_attention_with_other_windows_masked(shape, shifted):
    attention, tokens = WindowAttention(len(shape), 6, 2, 4, shifted=shifted), torch.randn(2, *shape, 6)
    attention.offset_bias.data.normal_()
    places = np.array(list(product(*map(range, shape))))
    windows = (places + 2 * shifted) // 4
    offsets = np.clip(places[:, None] - places, -3, 3) + 3
    bias = attention.offset_bias[:, offsets @ 7 ** np.arange(len(shape))]
    bias = bias.masked_fill(torch.tensor((windows[:, None] != windows).any(-1)), -torch.inf)
    full, flat = torch.nn.MultiheadAttention(6, 2, batch_first=True), tokens.flatten(1, -2)
    full.in_proj_weight, full.in_proj_bias, full.out_proj = *attention.project.parameters(), attention.mix
    expected = full(flat, flat, flat, attn_mask=bias.repeat(2, 1, 1))[0]
    torch.testing.assert_close(attention(tokens).flatten(1, -2), expected)


@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.parametrize("shift", [(1, -1), (0, 1, -1)])
def test_a_sharp_modet_points_at_the_matching_neighbour(shift, modes):
    module, common = ModeTModule(len(shift), 24, 4, modes=modes), torch.randn(1, 24, *[12] * len(shift))
    module.project[1].weight.data.fill_(10)
    found = module.mean(common.roll(shift, tuple(range(2, common.ndim))), common)
    assert found.flatten(2).median(2).values[0].tolist() == pytest.approx(shift, abs=0.05)


def test_the_baselines_similarities_are_mutual_information():
    rng = np.random.default_rng(0)
    shared = rng.integers(2, size=4000)
    rows = np.array([np.where(rng.random(4000) < noise, 1 - shared, shared) for noise in (0.0, 0.1, 0.3)])
    samples = torch.tensor(0.3 + 0.6 * rows, dtype=torch.float32)
    expected = [mutual_info_score(*pair) for pair in combinations(rows, 2)]
    assert float(pairwise_information(samples)) == pytest.approx(np.mean(expected), abs=1e-3)
    # In a pair each image is the other's template, also where the contrast is inverted.
    inverted = torch.stack([samples[0], 1.2 - samples[1]])
    assert float(template_information(inverted)) == pytest.approx(expected[0], abs=1e-3)


def test_a_baseline_takes_its_own_group_in_any_order_and_refuses_others(tmp_path):
    model = build_model(Architecture(("t1", "t2", "flair"), 2, (4, 4), (2, 2), baseline="ape"))
    model.encoder.heads[-1].bias.data = torch.tensor([1.0, 0, 0, 0, -1, 0])  # The T1 goes right, and the FLAIR left.
    save_model(tmp_path / "model.safetensors", TrainedModel(model, 2.0))
    settings = GroupSettings(checkpoint=tmp_path / "model.safetensors", refine=False, start="none")
    images = [phantom(SLICE, bend, seed=seed)[0] for seed in range(3)]
    for names in (["flair", "t1", "t2"], ["t2", "t1", "flair"], ["t1", "t2", "flair"]):
        result = register_group(images, settings, modalities=names)
        moves = {name: result.transform(number)(np.zeros((1, 3)))[0, 0] for number, name in enumerate(names)}
        assert moves == pytest.approx({"t1": 2, "t2": 0, "flair": -2}, abs=0.01)
    with pytest.raises(SettingsError, match="exactly t1, t2, flair; this group has t1, t1, t2"):
        register_group(images, settings, modalities=["t1", "t2", "t1"])


@pytest.mark.parametrize(
    ("model", "learning", "message"),
    [
        ({"encoder": "transmorph"}, {}, "three levels"),
        ({"sharpening": 1}, {}, "set 'smoothness' too"),
        ({"encoder": "swin"}, {}, "'encoder' must be one of"),
        ({"registration_network": "modet"}, {}, "set 'registration' to 'network'"),
        ({"baseline": "ape", "registration_network": "pivit"}, {}, "Attention U-Net alone"),
        ({"baseline": "ape"}, {}, "baseline_repeats"),
        (PLUG_INS["CTE-Att"], {"strategy": "partial"}, "every modality in every group"),
        (PLUG_INS["CTE-Att"], {"aligned_steps": 5}, "nothing from aligned groups"),
    ],
)
def test_parts_that_do_not_go_together_are_refused(model, learning, message):
    with pytest.raises(ConfigError, match=message):
        recipe_of(Path(), model, **learning)


def test_training_images_are_multiplied_by_their_own_mask_or_the_shared_one(tmp_path):
    grid, subject = make_grid(scale=2), tmp_path / "subject"
    subject.mkdir()
    for name in ("t1", "t2"):
        io.write_image(phantom(grid)[0], subject / f"a_{name}.nii")

    def tissue_ml(**options):
        data = GroupData(tmp_path, (32, 32, 32), ("subject",), spacing_mm=4, cache=tmp_path / "cache", **options)
        images, _ = GroupSampler(data, ["t1", "t2"]).draw(["t1", "t2"], np.random.default_rng(0), aligned=True)
        return (images > 0.15).sum((2, 3, 4, 5)).float().mean(1)

    whole, x = tissue_ml(), grid.points()[..., 0]
    io.write_image(Volume(np.uint8(x > 0), grid), subject / "a_t2_roi.nii")
    with pytest.raises(InputError, match=r"holds no t1_roi\.nii"):
        tissue_ml(mask="roi")
    io.write_image(Volume(np.uint8(x > -99), grid), subject / "roi.nii")
    assert (tissue_ml(mask="roi") / whole).tolist() == pytest.approx([1, 0.5], abs=0.1)

    plain = recipe_of(tmp_path, {})
    for recipe, masked in ((plain, False), (replace(plain, data=replace(plain.data, mask="roi")), True)):
        GroupTask(recipe, torch.device("cpu")).save(tmp_path / "model.safetensors")
        assert load_model(tmp_path / "model.safetensors").model.architecture.masked == masked
