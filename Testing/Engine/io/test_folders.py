import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bayesreg.errors import OutputError
from bayesreg.io import check_destination, result_folder, write_image, write_table, write_transform
from bayesreg.io.folders import is_whole_result
from bayesreg.spatial import Grid, SplineField, Volume


def save(path, text, overwrite=False):
    with result_folder(path, overwrite=overwrite) as staging:
        (staging / "00").mkdir()
        (staging / "00" / "a.txt").write_text(text)


def content(path):
    return (path / "00" / "a.txt").read_text()


@pytest.fixture
def earlier(tmp_path):
    save(tmp_path / "result", "earlier")
    return tmp_path / "result"


def test_a_result_is_replaced_only_on_request(earlier):
    with pytest.raises(OutputError, match="--overwrite"):
        save(earlier, "later")
    (earlier / ".DS_Store").touch()
    save(earlier, "later", overwrite=True)
    assert content(earlier) == "later"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_an_empty_folder_and_missing_parents_will_do(tmp_path):
    (tmp_path / "empty").mkdir()
    for path in (tmp_path / "empty", tmp_path / "deep" / "er" / "result"):
        save(path, "new")
        assert is_whole_result(path)


def test_nothing_of_the_users_is_ever_replaced(earlier, monkeypatch):
    with pytest.raises(OutputError, match="holds the input"):
        check_destination(earlier, overwrite=True, inputs=[None, earlier / "00" / "a.txt"])
    (earlier / "notes.txt").write_text("mine")
    for path, message in {
        earlier: r"not part of the result \(notes.txt\)",
        earlier.parent: "not a bayesreg result",
        earlier / "notes.txt": "is a file",
        earlier / "notes.txt" / "below": "could not be written",
    }.items():
        with pytest.raises(OutputError, match=message):
            save(path, "later", overwrite=True)
    monkeypatch.chdir(earlier)
    with pytest.raises(OutputError, match="current folder"):
        save(Path(), "later", overwrite=True)
    assert (content(earlier), (earlier / "notes.txt").read_text()) == ("earlier", "mine")


def test_ctrl_c_while_writing_keeps_the_earlier_result(earlier):
    with pytest.raises(KeyboardInterrupt), result_folder(earlier, overwrite=True):
        raise KeyboardInterrupt
    assert content(earlier) == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_ctrl_c_between_the_two_renames_restores_the_earlier_result(earlier, monkeypatch):
    rename = Path.rename

    def interrupted(source, target):
        if ".partial-" in source.name:
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(earlier, "later", overwrite=True)
    assert content(earlier) == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_kill_leaves_only_a_hidden_folder_which_a_later_run_clears(earlier, monkeypatch):
    script = (
        "import os, sys; from bayesreg.io import result_folder\n"
        "with result_folder(sys.argv[1], overwrite=True) as staging: (staging / 'a').touch(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, earlier]).returncode == 9
    (left,) = set(earlier.parent.iterdir()) - {earlier}
    assert content(earlier) == "earlier"
    assert left.name.startswith(".")
    assert not is_whole_result(left)
    monkeypatch.setattr("bayesreg.io.folders._ABANDONED_AFTER_SECONDS", -1)
    save(earlier, "later", overwrite=True)
    assert not left.exists()


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mha", "a.h5", "a.tfm", "a.csv"])
def test_a_full_disk_is_named_and_harms_nothing(earlier, name):
    resource = pytest.importorskip("resource")
    grid, noise = Grid((40, 40, 40), np.eye(4)), np.random.default_rng(0).random((40, 40, 40, 3))
    write, value = {
        "a.h5": (write_transform, SplineField(noise, grid)),
        "a.tfm": (write_transform, SplineField(noise, grid)),
        "a.csv": (write_table, [{"text": "x" * 300_000}]),
    }.get(name, (write_image, Volume(noise[..., 0], grid)))
    # A limit on file size makes the system refuse writes part-way, as a full disk does.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(OutputError) as error, result_folder(earlier, overwrite=True) as staging:
            write(value, staging / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(error.value).startswith(f"{earlier / name} could not be written")
    assert "Free some space" in str(error.value)
    assert content(earlier) == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]
