import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bayesreg.errors import BayesRegError
from bayesreg.io.checkpoints import read_checkpoint
from bayesreg.sir.network import load_model
from bayesreg.training.config import read_config
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.loop import TrainingError, train
from bayesreg.training.objective import ObjectiveSettings
from bayesreg.training.sir_recipe import SirRecipe
from bayesreg.training.sir_task import SirTask

SCRIPT = """
import os, signal, sys, torch
from bayesreg.training.config import read_config
from bayesreg.training.loop import train
from bayesreg.training.sir_recipe import SirRecipe
from bayesreg.training.sir_task import SirTask
recipe = read_config(sys.argv[1], SirRecipe, sys.argv[2:])
"""
KILLED = """
train(recipe, SirTask, lambda report: report.step == 5 and os.kill(os.getpid(), signal.SIGKILL))
"""
RANKS = """
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.stopping import Interrupted
from accelerate import Accelerator
Accelerator.end_training = lambda self: None  # Three runs share one launch.
rank, output = os.environ["RANK"], recipe.training.output
class Watched(SirTask):
    def loss(self, forward, step, rng):
        global model, loss
        if (rank, step) == ("1", 2):
            os.kill(os.getpid(), signal.SIGTERM)
        model, (loss, terms) = self.model, super().loss(forward, step, rng)
        return loss, terms
try:
    train(recipe, Watched)
except Interrupted as stop:
    (output / f"{rank}.txt").write_text(str(stop))
train(recipe, Watched)
torch.save((dict(model.named_parameters()), loss.item()), output / f"{rank}.pt")
train(read_config(output / "group.toml", GroupRecipe), GroupTask)
"""
GROUP = """
training = {{output = '{output}/group', steps = 5, warmup_steps = 0, device = "cpu"}}
data = {{folder = '{output}', subjects = ["subject"], patch = [8, 8, 8], batch = 1}}
model = {{modalities = ["t1", "t2", "flair"], widths = [4, 4], classes = [3, 3], squarings = 2}}
learning = {{strategy = "partial", aligned_steps = 1, freeze_statistics_after = 4}}
"""


def weights(path):
    return read_checkpoint(path, kind="sir").arrays


def test_short_run_lowers_the_loss_and_raises_dice_on_unseen_pairs(recipe):
    reports, settings = [], recipe("training.steps=60", "training.save_every=60")
    train(settings, SirTask, reports.append)
    losses, scores = [report.terms["loss"] for report in reports], reports[-1].validation
    assert np.mean(losses[-10:]) < np.mean(losses[:10]) - 0.3
    assert scores["dice"] > scores["dice_before"] + 0.1
    log = EventAccumulator(str(settings.training.output / "logs")).Reload()
    assert [event.value for event in log.Scalars("train/loss")] == pytest.approx(losses)
    assert log.Scalars("validation/dice")[-1].value == pytest.approx(scores["dice"])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_killed_and_resumed_run_matches_an_unbroken_one(config, recipe, tmp_path):
    longer, broken = "training.steps=13", f"training.output={tmp_path / 'broken'}"  # SOAP's basis turns every 10
    killed = subprocess.run([sys.executable, "-c", SCRIPT + KILLED, config, longer, broken], check=False)
    assert killed.returncode == -signal.SIGKILL
    reports = []
    resumed = weights(train(recipe(longer, broken), SirTask, reports.append))
    assert reports[0].step == 5
    for name, expected in weights(train(recipe(longer), SirTask)).items():
        np.testing.assert_allclose(resumed[name], expected, rtol=0, atol=1e-6, err_msg=name)


@pytest.fixture(scope="module")
def two_ranks(config, tmp_path_factory):
    """The folder of both networks' runs under torchrun. SIGTERM reaches one rank of the first, which then resumes."""
    output = tmp_path_factory.mktemp("ranks")
    (output / "ranks.py").write_text(SCRIPT + RANKS)
    (output / "group.toml").write_text(GROUP.format(output=output))
    (output / "subject").mkdir()
    for number, modality in enumerate(("t1", "t2", "flair")):
        shutil.copy(config.parent / "images" / f"{number:02}.nii", output / "subject" / f"{modality}.nii")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    local = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
    script = [output / "ranks.py", config, f"training.output={output}"]
    subprocess.run([*launcher, *local, *script], check=True, timeout=900, env=os.environ | loopback)
    return output


@pytest.mark.parametrize("kind", ["sir", "group"])
def test_two_torchrun_ranks_match_one_process_at_the_same_total_batch(two_ranks, config, tmp_path, kind, on_threads):
    path, schema, task, output = {
        "sir": (config, SirRecipe, SirTask, two_ranks),
        "group": (two_ranks / "group.toml", GroupRecipe, GroupTask, two_ranks / "group"),
    }[kind]
    with on_threads(1):  # as each rank has, since sums round differently on more
        alone = train(read_config(path, schema, [f"training.output={tmp_path}", "training.accumulate=2"]), task)
    found, expected = (read_checkpoint(path, kind=kind).arrays for path in (output / "model.safetensors", alone))
    for name in expected:
        if not name.endswith("num_batches_tracked"):  # a count of one process's passes, which nothing reads
            np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-6, err_msg=name)


def test_a_signal_to_one_rank_stops_all_at_the_same_step(two_ranks):
    assert all("SIGTERM after saving step 3" in (two_ranks / f"{rank}.txt").read_text() for rank in (0, 1))


def test_two_torchrun_ranks_see_different_pairs_and_keep_equal_weights(two_ranks, recipe):
    (first, first_loss), (second, second_loss) = (torch.load(two_ranks / f"{rank}.pt") for rank in (0, 1))
    assert first_loss != second_loss
    assert all(torch.equal(first[name], second[name]) for name in first)
    torch.manual_seed(0)
    untrained = dict(SirTask(recipe(), torch.device("cpu")).model.named_parameters())
    assert all(not torch.equal(first[name], untrained[name]) for name in first)


@pytest.mark.parametrize("objective", ["objective.inference=sir", "objective.inference=variational"])
def test_non_finite_loss_stops_the_run_and_spares_the_last_save(recipe, objective):
    settings, saved = recipe(objective), {}

    class Poisoned(SirTask):
        def loss(self, forward, step, rng):
            if step < 3:
                return super().loss(forward, step, rng)
            saved.update({path: path.read_bytes() for path in settings.training.output.glob("*.safetensors")})
            return super().loss(lambda fixed, *rest: forward(fixed * torch.nan, *rest), step, rng)

    with pytest.raises(TrainingError, match=r"not finite at step 4.*last good save.*learning_rate"):
        train(settings, Poisoned)
    assert len(saved) == 2
    assert all(path.read_bytes() == content for path, content in saved.items())
    load_model(settings.training.checkpoint)


def test_resuming_with_other_settings_is_refused(recipe):
    train(recipe("training.steps=1"), SirTask)
    with pytest.raises(BayesRegError, match=r"other settings \(objective.kept\)"):
        train(recipe("objective.kept=1"), SirTask)


def test_a_run_begun_under_the_former_defaults_keeps_them_each_time_it_resumes(recipe):
    former = ObjectiveSettings("sir", 5.0, 9, 0.5, 0.25, 0.01, candidates=4)
    train(replace(recipe("training.steps=1"), objective=former), SirTask)
    for steps in (2, 3):
        resumed = train(replace(recipe(f"training.steps={steps}"), objective=ObjectiveSettings(candidates=4)), SirTask)
        assert ObjectiveSettings(**load_model(resumed).recipe["objective"]) == former


def test_a_step_that_runs_out_of_memory_says_what_to_change(recipe):
    class Greedy(SirTask):
        def loss(self, forward, step, rng):
            return torch.empty(2**60, dtype=torch.uint8)

    with pytest.raises(TrainingError, match=r"Step 1 ran out of memory.*data\.patch"):
        train(recipe(), Greedy)


def test_frozen_backbone_stays_while_the_heads_learn(recipe, tmp_path):
    first = train(recipe("training.steps=2", "objective.inference=mean", "objective.label_weight=1"), SirTask)
    later = recipe(f"start.checkpoint={first}", "start.freeze_backbone=true", f"training.output={tmp_path / 'later'}")
    before, after = weights(first), weights(train(later, SirTask))
    assert all(np.array_equal(before[name], after[name]) == name.startswith("backbone") for name in before)


def test_schedule_warms_up_follows_a_cosine_and_then_holds(recipe):
    settings = replace(recipe().training, learning_rate=1, final_learning_rate=0.2, warmup_steps=9, decay_steps=100)
    rates = [settings.learning_rate_at(step) for step in (0, 50, 100, 500)]
    assert rates == pytest.approx([0.1, 0.6, 0.2, 0.2])
