import pytest

from bayesreg.training.config import read_config
from bayesreg.training.sir_recipe import SirRecipe
from training_cases import write_data_set


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    return write_data_set(tmp_path_factory.mktemp("data"))


@pytest.fixture
def recipe(config, tmp_path):
    """Makes the small recipe, with overrides, for a run in this test's own folder."""
    return lambda *overrides: read_config(config, SirRecipe, [f"training.output={tmp_path / 'run'}", *overrides])
