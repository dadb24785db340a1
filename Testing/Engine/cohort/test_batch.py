import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pytest

import bayesreg
from bayesreg.cohort import processes
from bayesreg.cohort.pairs import read_cases
from bayesreg.cohort.records import BatchFolder
from bayesreg.cohort.runner import Batch
from bayesreg.io import read_points, read_summary, read_transform
from phantoms import make_grid, phantom
from scan_files import save_nifti

GRID = make_grid(scale=2)
RIGID = ("--method", "rigid", "--interpolator", "linear", "--no-report")


@pytest.fixture
def cohort(tmp_path):
    """An atlas, and scans in which its anatomy lies 1, 2, ... mm further right."""
    folder = tmp_path / "étude"
    folder.mkdir()
    save_nifti(folder / "atlas.nii.gz", phantom(GRID)[0].data, GRID.affine)
    for shift in range(1, 7):
        (folder / f"s{shift}").mkdir()
        image, labels = phantom(GRID, lambda points, shift=shift: points - (shift, 0, 0), seed=shift)
        save_nifti(folder / f"s{shift}" / "T1.nii.gz", image.data, GRID.affine)
        save_nifti(folder / f"s{shift}" / "labels.nii.gz", labels.data, GRID.affine)
    return folder


def write_pairs(folder, *subjects):
    rows = "".join(f"{subject},atlas.nii.gz,{subject}/T1.nii.gz\n" for subject in subjects)
    (folder / "pairs.csv").write_text("id,fixed,moving\n" + rows)
    return folder / "pairs.csv"


def ranked(output):
    with (output / "cases.csv").open(encoding="utf-8-sig", newline="") as stream:
        return {row["id"]: row for row in csv.DictReader(stream)}


def statuses(output):
    return {name: row["status"] for name, row in ranked(output).items()}


def shift_of(result):
    return read_transform(result / "transform.h5")((0, 0, 0))


def test_a_spreadsheets_table_with_bad_rows(cohort, tmp_path, command):
    (cohort / "s3" / "T1.nii.gz").write_bytes(b"not a scan")
    (cohort / "pairs.csv").write_text(
        "My cohort;;\n\nFIXED;Moving Image;Age\natlas.nii.gz;s1\\T1.nii.gz;71\n;;\natlas.nii.gz;s3/T1.nii.gz\n"
        "atlas.nii.gz;=gone.nii\natlas.nii.gz;;40\n atlas.nii.gz ; s2/T1.nii.gz\n",
        encoding="utf-16",
        newline="\r\n",
    )
    code, printed = command("batch", cohort / "pairs.csv", "-o", tmp_path / "out", *RIGID)
    assert code == 1
    assert "not used: age" in printed
    rows = list(ranked(tmp_path / "out").values())
    assert [row["status"] for row in rows] == ["failed"] * 3 + ["ok"] * 2
    assert [row["line"] for row in rows[:3]] == ["6", "7", "8"]
    for row, cause in zip(rows, ("damaged", "does not exist", "moving is empty"), strict=False):
        assert cause in row["reason"]
    assert rows[1]["moving"] == "'=gone.nii"
    for shift in (1, 2):
        np.testing.assert_allclose(shift_of(tmp_path / "out" / f"s{shift}_T1_to_atlas"), (shift, 0, 0), atol=0.3)


def test_a_rerun_does_only_what_is_left(cohort, tmp_path, command):
    output = tmp_path / "out"
    assert command("batch", write_pairs(cohort, "s1", "s2", "s9"), "-o", output, *RIGID)[0] == 1
    written = (output / "s1" / "transform.h5").stat().st_mtime_ns
    (output / "s2" / "warped.nii.gz").unlink()
    moved = shutil.copytree(cohort, tmp_path / "moved", copy_function=shutil.copy)
    (moved / "s3").rename(moved / "s9")
    code, printed = command("batch", write_pairs(moved, "s9", "s2", "s1"), "-o", output, *RIGID)
    assert code == 0
    assert [line.split("] ")[1] for line in printed.splitlines() if line.startswith("[")] == [
        "s2: done",
        "s1: skipped",
        "s9: done",
    ]
    assert (output / "s1" / "transform.h5").stat().st_mtime_ns == written
    assert set(statuses(output).values()) == {"ok"}


def test_a_result_of_other_inputs_is_neither_trusted_nor_lost(cohort, tmp_path, command):
    arguments = ("batch", write_pairs(cohort, "s1"), "-o", tmp_path / "out", *RIGID)
    command(*arguments)
    assert "another seed setting" in command(*arguments, "--seed", 5)[1]
    shutil.copy(cohort / "s4" / "T1.nii.gz", cohort / "s1")
    assert "another moving file" in command(*arguments)[1]
    assert statuses(tmp_path / "out") == {"s1": "failed"}
    assert shift_of(tmp_path / "out" / "s1")[0] == pytest.approx(1, abs=0.3)
    assert command(*arguments, "--overwrite")[0] == 0
    assert shift_of(tmp_path / "out" / "s1")[0] == pytest.approx(4, abs=0.3)


def test_a_crash_spares_the_rest_and_ctrl_c_can_be_resumed(cohort, tmp_path, command, monkeypatch):
    arguments = ("batch", write_pairs(cohort, "s1", "s2", "s3", "s4"), "-o", tmp_path / "out", *RIGID)
    troubles, real = iter([RuntimeError("CUDA out of memory"), None, KeyboardInterrupt()]), bayesreg.register_rigid

    def troubled(**inputs):
        if trouble := next(troubles):
            raise trouble
        return real(**inputs)

    with monkeypatch.context() as patch:
        patch.setattr("bayesreg.gp.register_rigid", troubled)
        assert command(*arguments)[0] == 130
    assert statuses(tmp_path / "out") == {"s1": "failed", "s2": "ok", "s3": "unfinished", "s4": "waiting"}
    assert not (tmp_path / "out" / "s3").exists()
    code, printed = command(*arguments)
    assert (code, printed.count(": done"), printed.count(": skipped")) == (0, 3, 1)


def test_the_cases_that_need_a_look_come_first(cohort, tmp_path, command):
    noise = np.random.default_rng(0).random(GRID.shape)
    holed = phantom(GRID, seed=9)[0].data
    holed[0, 0, 0] = np.nan
    operated = phantom(GRID, seed=8)[0].data
    operated[6:10, 8:12, 6:10] = 0
    for name, data in {"noise": noise, "operated": operated, "holed": holed}.items():
        (cohort / name).mkdir()
        save_nifti(cohort / name / "T1.nii.gz", data, GRID.affine)
    pairs = write_pairs(cohort, "s1", "s2", "holed", "s3", "noise", "s4", "operated", "<i>gone")
    command("batch", pairs, "-o", tmp_path / "out", *RIGID)
    expected = [("i_gone", "failed"), ("noise", "warning"), ("operated", "outlier"), ("holed", "note")]
    assert list(statuses(tmp_path / "out").items())[:4] == expected
    command("batch", pairs, "-o", tmp_path / "out", *RIGID[:-1])
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;gone" in page
    assert "4 of 8" in page


def test_ranks_share_the_rows_under_torchrun(cohort, tmp_path):
    pairs = write_pairs(cohort, "s1", "gone", "s3")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    arguments = ["--nproc-per-node", "2", "-m", "bayesreg", "batch", pairs, "-o", tmp_path / "out", *RIGID]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([*launcher, *arguments], capture_output=True, text=True, env=environment, timeout=900)
    assert run.returncode == 0, run.stderr
    for line in ("[rank 0: 1/2] s1: done", "[rank 0: 2/2] s3: done", "[rank 1: 1/1] gone: failed"):
        assert line in run.stdout
    assert statuses(tmp_path / "out") == {"gone": "failed", "s1": "ok", "s3": "ok"}


def test_pairs_side_by_side_give_the_results_of_one_at_a_time(cohort, tmp_path, command):
    (cohort / "s3" / "T1.nii.gz").write_bytes(b"not a scan")
    pairs = write_pairs(cohort, "s1", "s2", "s3")
    for jobs in ("1", "2"):
        assert command("batch", pairs, "-o", tmp_path / jobs, *RIGID, "--jobs", jobs)[0] == 1
    assert statuses(tmp_path / "2") == {"s1": "ok", "s2": "ok", "s3": "failed"}
    for name in ("s1", "s2"):
        np.testing.assert_array_equal(shift_of(tmp_path / "2" / name), shift_of(tmp_path / "1" / name))


def test_only_enough_small_new_pairs_get_processes_of_their_own(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "thread_count", lambda: 16)
    save_nifti(cohort / "large.nii.gz", np.zeros((101, 100, 100), np.uint8), np.eye(4))
    rows = [f"small{number},atlas.nii.gz,s1/T1.nii.gz" for number in range(10)]
    (cohort / "pairs.csv").write_text("\n".join(["id,fixed,moving", "large,atlas.nii.gz,large.nii.gz", *rows]))
    cases, folder = read_cases(cohort / "pairs.csv", ())[0], BatchFolder(tmp_path / "out")
    (folder.path / "small0").mkdir(parents=True)
    batch = Batch(cases, folder, "rigid", bayesreg.RigidSettings())
    assert processes.side_by_side(batch, cases, None) == (cases[2:], 2)
    assert processes.side_by_side(batch, cases[:9], None) == ([], 1)
    assert processes.side_by_side(batch, cases[:3], 5) == ([cases[0], cases[2]], 2)


@pytest.mark.parametrize(("victim", "number"), [("worker", "SIGKILL"), ("main", "SIGINT"), ("main", "SIGKILL")])
def test_a_stopped_pool_leaves_no_process_behind(cohort, tmp_path, victim, number):
    pairs, output = write_pairs(cohort, *(f"s{shift}" for shift in range(1, 7))), tmp_path / "out"
    arguments = [sys.executable, "-m", "bayesreg", "batch", pairs, "-o", output, *RIGID, "--jobs", "2"]
    hear = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A shell's background job inherits it ignored.
    with psutil.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, preexec_fn=hear) as main:
        while not list(output.glob(".bayesreg-batch/*.json")):
            assert main.poll() is None
            time.sleep(0.01)
        workers = [child for child in main.children() if "spawn_main" in " ".join(child.cmdline())]
        (main if victim == "main" else workers[0]).send_signal(getattr(signal, number))
        printed = main.communicate(timeout=120)[0]  # Returns when every process has let go of the pipe.
    assert len(workers) == 2
    assert "Traceback" not in printed
    assert ("--jobs 1" in printed) == (victim == "worker")
    assert len(list(output.glob("s*/case.json"))) < 6


def test_the_default_method_takes_each_rows_labels_and_points(cohort, tmp_path, command):
    save_nifti(cohort / "labels.nii.gz", phantom(GRID)[1].data, GRID.affine)
    (cohort / "names.csv").write_text("label,name\n2,Inner\n")
    (cohort / "points.csv").write_text("r,a,s\n5,0,0\n")
    (cohort / "pairs.csv").write_text(
        "id,fixed,moving,Moving labels,Fixed labels,Label names,Points\n"
        "s5,atlas.nii.gz,s5/T1.nii.gz,s5/labels.nii.gz,labels.nii.gz,names.csv,points.csv\n"
    )
    options = ("--preset", "fast", "--candidates", 16, "--samples", 4, "--no-report")
    assert command("batch", cohort / "pairs.csv", "-o", tmp_path / "out", *options)[0] == 0
    row, result = ranked(tmp_path / "out")["s5"], tmp_path / "out" / "s5"
    summary = read_summary(result / "summary.json")
    assert summary["settings"]["samples"] == 4
    assert float(row["dice"]) == pytest.approx(summary["dice"]["voted"])
    assert all(row[column] for column in ("match", "overlap", "folding_pct", "spread_mm"))
    assert "Inner" in (result / "structures.csv").read_text()
    np.testing.assert_allclose(read_points(result / "points.csv").positions, [[0, 0, 0]], atol=1.5)


def test_every_id_becomes_one_folder_of_its_own(tmp_path):
    ids = ["../up", "a/b", "A/B", "CON", "cases.csv", "é" * 200, "", ""]
    (tmp_path / "a.csv").write_text("id,fixed,moving\n" + "".join(f"{id},f.nii,m.nii\n" for id in ids), "utf-8")
    cases, _ = read_cases(tmp_path / "a.csv", ())
    expected = ["up", "a_b", "A_B-2", "case_CON", "case_cases.csv", "é" * 50, "m_to_f", "m_to_f-2"]
    assert [case.name for case in cases] == expected
    assert [case.line for case in cases if case.problem] == [4]


def test_mistakes_that_concern_every_row_stop_at_once(cohort, tmp_path, command):
    pairs = write_pairs(cohort, "s1")
    (tmp_path / "empty.csv").write_text("fixed,moving\n")
    for arguments, message in [
        ((pairs, "-o", cohort, *RIGID), "not the folder of a batch"),
        ((pairs, "-o", tmp_path / "out", *RIGID, "--samples", 4), "--samples is not an option"),
        ((tmp_path / "empty.csv", "-o", tmp_path / "out", *RIGID), "no pairs"),
    ]:
        code, printed = command("batch", *arguments)
        assert (code, message in printed) == (2, True)
    assert not (tmp_path / "out").exists()
