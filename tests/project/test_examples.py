"""Each example in its quick mode, with no data folder."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from examples import (
    alignment,
    colour_transfer,
    demo,
    flow_matching,
    gradient_flow,
    office_caltech,
    penalties,
    single_cell,
)
from examples.digits import __main__ as digits
from examples.digits import tasks, training, untuned


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("GEMUOT_DATA", raising=False)
    monkeypatch.chdir(tmp_path)


def assert_drawn(name):
    with Image.open(f"out/{name}.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10


def test_the_demo_solves_three_ways_and_its_loss_falls(capsys):
    solutions, trained = demo.main(["--quick"])
    exact, gem, smooth = solutions.values()
    assert all(solution.converged.all() for solution in solutions.values())
    assert ((gem.value - exact.value).abs() <= gem.gap + exact.gap + 1e-7).all()
    assert exact.plan[0].count_nonzero() < 64 < 1000 < smooth.plan[0].count_nonzero()
    assert trained.losses[-10:].mean() < 0.6 * trained.losses[0]
    assert f"{exact.value.mean():.6f}" in capsys.readouterr().out
    assert_drawn("demo")


def test_the_digit_study_runs_every_method_and_resumes(monkeypatch):
    outcomes = digits.main(["--quick"])
    assert len(outcomes) == 18
    assert min(outcome.test[0] for outcome in outcomes) > 30  # chance is 10 %
    assert Path("out/digits.md").read_text(encoding="utf-8").count("exact UOT") == 3
    assert_drawn("digits")
    monkeypatch.setattr(training.Trainer, "fit", lambda *_: pytest.fail("trained again"))
    assert digits.main(["--quick", "--resume", "--settings", "plain", "--methods", "exact"]) == [outcomes[3]]
    flags = ["--quick", "--resume", "--untuned", "--settings", "outliers", "--methods", "partial"]
    assert digits.main(flags) == [outcomes[-1]]


def test_the_untuned_tau_is_the_median_cost_within_a_source_class():
    features, logits = torch.tensor([[0.0], [9.0], [2.0], [3.0]]), torch.zeros(4, 10)
    network = training.Network()
    network.forward = lambda _: (features, logits)
    source = tasks.Labelled(features, torch.tensor([0, 1, 0, 0]))
    assert untuned.believable_cost(network, source, 1.0, 1.0) == 6  # of 1, 4 and 9, each plus log 10


def test_digit_tasks_hold_images_out_and_have_the_stated_targets():
    domains = tasks.stand_in_domains()
    plain, partial, polluted = (tasks.make_task(setting, domains) for setting in tasks.SETTINGS)
    parts = torch.cat([plain.target, plain.validation.x, plain.test.x])
    assert len(parts.unique(dim=0)) == len(parts) == len(domains.target.x)
    assert partial.test.y.unique().tolist() == [0, 1, 2, 3, 4]
    assert len(partial.target) / len(plain.target) == pytest.approx(0.5, abs=0.05)
    assert len(plain.target) / len(polluted.target) == pytest.approx(0.7, abs=0.001)
    assert torch.equal(polluted.test.x, plain.test.x)


def test_unbalanced_transport_copes_with_missing_office_classes():
    partial = office_caltech.main(["--quick"])["partial"]
    assert np.mean(partial["exact UOT"]) > np.mean(partial["balanced OT"]) + 10
    assert_drawn("office_caltech")


def test_colour_transfer_moves_the_colours_with_a_sparse_plan():
    (repainted, exact), (_, smooth) = colour_transfer.main(["--quick"]).values()
    assert exact.plan.count_nonzero() < 64 < smooth.plan.count_nonzero()
    red, _, blue = repainted.rgb.mean((0, 1))
    assert blue > red  # the source is brown, and the reference is blue
    assert_drawn("repainted")
    assert_drawn("colour_transfer")


def test_two_flat_colours_take_the_references_and_hidden_pixels_do_not_count():
    Image.fromarray(np.uint8([[[40, 255], [200, 255], [120, 0]]])).save("source.png")
    Image.fromarray(np.uint8([[[255, 200, 150, 255], [0, 0, 90, 255], [0, 99, 0, 0]]])).save("reference.png")
    colour_transfer.main(["source.png", "reference.png", "result.png"])
    with Image.open("result.png") as file:
        result = np.asarray(file)[0]
    np.testing.assert_allclose(result[:2], [[0, 0, 90, 255], [255, 200, 150, 255]], atol=1)
    assert result[2, 3] == 0


def test_a_file_that_is_no_image_ends_the_command_with_one_line(tmp_path, pytestconfig):
    (tmp_path / "notes.jpg").write_text("shopping list")
    command = [sys.executable, "-m", "examples.colour_transfer", *[str(tmp_path / "notes.jpg")] * 2]
    result = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert result.returncode == 1
    assert "notes.jpg is not an image" in result.stderr and "Traceback" not in result.stderr


def test_only_the_balanced_flow_chases_outliers():
    scores = gradient_flow.main(["--quick"])
    assert scores["balanced OT"][0] == pytest.approx(0.2, abs=0.03)
    assert scores["unbalanced OT"] == (0, 1)
    assert_drawn("gradient_flow")


def test_planned_pairs_straighten_the_learned_flow_and_unbalanced_ones_drop_its_outliers():
    independent, balanced, unbalanced = flow_matching.main(["--quick"]).values()
    assert unbalanced.on_outliers < 0.01 < balanced.on_outliers
    assert unbalanced.distance < 0.8 * balanced.distance
    assert max(balanced.hasty_error, unbalanced.hasty_error) < 0.5 * independent.hasty_error
    assert_drawn("flow_matching")


def test_the_penalties_let_outliers_go_as_their_page_says():
    solutions = penalties.main(["--quick"]).values()
    balanced, kl, tv, l2, partial, capped = (30 * own.marginal_b[penalties.INLIERS :] for own in solutions)
    assert balanced.tolist() == pytest.approx([1] * 6)
    assert (kl.diff() < 0).all() and kl[-1] > 0
    assert tv.tolist() == pytest.approx([1, 1, 0, 0, 0, 0])
    assert 1 > l2[0] > l2[1] > 0 == l2[-1]
    assert partial.sum() + capped.sum() == pytest.approx(0)
    assert_drawn("penalties")


def test_cell_matching_finds_the_branch_that_grows():
    cells, growth = single_cell.main(["--quick"])
    assert growth.mean() == pytest.approx(1, abs=1e-4)
    assert growth[cells[:, 1] > 0.5].mean() > 1.5 > 1 / 1.5 > growth[cells[:, 1] < -0.5].mean()
    assert np.corrcoef(growth.log(), single_cell.true_growth(cells).log())[0, 1] > 0.7
    assert_drawn("single_cell")


def test_only_the_unbalanced_alignment_leaves_the_unshared_groups_alone():
    balanced, unbalanced = alignment.main(["--quick"]).values()
    assert unbalanced.strays < 0.05 < 3 / 17 - 1e-6 <= balanced.strays
    assert unbalanced.group > 0.95 and unbalanced.partner > 0.85
    assert_drawn("alignment")
