import os
from contextlib import contextmanager
from pathlib import Path

import pytest

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("BAYESREG_DEBUG", "1")  # A fault in a command fails its test with the traceback.


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public scans, which is not part of the project."""
    folder = Path(os.environ.get("BAYESREG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the public scans: set BAYESREG_DATA to their folder")
    return folder


@pytest.fixture
def on_threads():
    """`with on_threads(n):` runs torch and the compiled loops on that many."""
    import torch

    @contextmanager
    def on(count):
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)

    return on


@pytest.fixture
def command(capsys):
    """Run `bayesreg ...` in this process; returns the exit code and all that it printed."""
    from bayesreg.cli.main import main

    def run(*arguments):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return exit_info.value.code, printed.out + printed.err

    return run
