"""The training benchmark's quick mode."""

from benchmarks import training


def test_the_quick_run_reports_every_row_of_the_loop(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    training.main(["--quick", "--device", str(device)])
    report = (tmp_path / "out/training-quick.md").read_text("utf-8")
    assert report.count("###") == 3 and "GeomLoss" not in report
    assert report.count("\n| ") == 13 + 3 * 2  # Each table also has a header and a rule.
