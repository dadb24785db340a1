from pathlib import Path

import pytest

from bayesreg.errors import InputError
from bayesreg.training.config import ConfigError, read_config
from bayesreg.training.listing import DataSettings, list_subjects
from bayesreg.training.sir_recipe import EvaluationRecipe, SirRecipe

RECIPES = Path(__file__).parents[3] / "Resources" / "Training"


@pytest.mark.parametrize("name", ["brain-mean", "brain-match", "brain", "hippocampus", "hippocampus-pyramid", "paper"])
def test_shipped_recipes_serve_training_and_evaluation(name):
    path = RECIPES / f"{name}.toml"
    assert read_config(path, SirRecipe).data == read_config(path, EvaluationRecipe).data


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("netwrok.rank=3", "unknown key 'netwrok'. Did you mean 'network'"),
        ("training.steps=1.5", "'training.steps' must be a whole number"),
        ("training.steps=true", "'training.steps' must be a whole number"),
        ("training.steps=0", r"in \[training\], 'steps' must be at least 1"),
        ("training.learning_rate=nan", "must be a finite number"),
        ("network.form=LX", "one of 'D', 'C', 'LD', 'LC'"),
        ("data.patch=[32, 32]", "a list of 3 values"),
        ("objective.window=4", "must be odd"),
        ("objective.inference=labels", "cannot train network.covariance = 'free'"),
        ("network.covariance=local", "cannot train network.covariance = 'local'"),
        ("steps", "table.key=value"),
    ],
)
def test_bad_value_names_the_file_and_the_key(config, override, message):
    with pytest.raises(ConfigError, match=f"config.toml: .*{message}"):
        read_config(config, SirRecipe, [override])


def test_command_reports_a_misspelt_key_and_starts_nothing(config, command, tmp_path):
    path = tmp_path / "typo.toml"
    path.write_text(config.read_text().replace("learning_rate", "learning_rat"))
    code, printed = command("train", "sir", path, "--set", f"training.output={tmp_path / 'run'}")
    assert code == 2
    assert "typo.toml: unknown key 'training.learning_rat'. Did you mean 'learning_rate'?" in printed
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("text", "message"), [("[training", "not valid TOML"), ("", "'training' is missing")])
def test_broken_file(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        read_config(tmp_path / "a.toml", SirRecipe)


def test_table_and_folders_give_the_same_disjoint_splits(config):
    folder, table = config.parent, config.parent / "subjects.csv"
    table.write_text("Image,Labels\n" + "".join(f"images/{n:02}.nii,labels/{n:02}.nii\n" for n in range(14)))
    found = list_subjects(DataSettings(table=table, validation=3, test=2))
    assert found == list_subjects(DataSettings(folder / "images", folder / "labels", validation=3, test=2))
    assert [[int(files.path.stem) for files in part] for part in found.values()] == [[*range(9)], [9, 10, 11], [12, 13]]


def test_image_without_its_label_map(config, tmp_path):
    with pytest.raises(InputError, match=r"00\.nii has no label map of the same name"):
        list_subjects(DataSettings(config.parent / "images", tmp_path))


def test_every_fault_is_told_at_once_and_home_is_expanded(recipe):
    with pytest.raises(
        ConfigError, match=r"unknown key 'data.zzz'. Known keys: images.*'training.output' must be a path"
    ):
        recipe("training.output=3", "data.zzz=1")
    assert recipe("data.cache=~/prepared").data.cache == Path.home() / "prepared"
