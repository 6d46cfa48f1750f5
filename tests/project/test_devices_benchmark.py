"""The benchmark that compares the host, the device and GeomLoss."""

import pytest

from benchmarks import devices


def test_the_quick_run_gives_each_way_its_time_and_its_errors(device, tmp_path, monkeypatch):
    pytest.importorskip("geomloss")
    monkeypatch.chdir(tmp_path)
    devices.main(["--quick", "--device", str(device)])
    lines = (tmp_path / "out/devices-quick.md").read_text("utf-8").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[2:-1]] for line in lines if line.startswith("|")][2:]
    assert [row[0] for row in rows] == list(devices.ways())
    assert [row[-1] for row in rows].count("yes") == 1
    host, loose, tight, peer, finer = ((float(row[3]), float(row[4])) for row in rows)
    assert max(host) < 1e-5 < min(loose[1], peer[1])
    assert loose[0] <= 1e-2 and tight[0] <= 1e-3 and peer[0] < 0.1 and finer[1] < peer[1]
