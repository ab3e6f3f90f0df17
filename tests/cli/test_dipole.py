import json
from dataclasses import replace

import numpy as np
import pytest

from taupovm import unfold
from taupovm.cli import main
from taupovm.processes.taus.models.generator import generate
from taupovm.processes.taus.models.theory import DIPOLE_BENCHMARK


@pytest.fixture(scope="module")
def result():
    sample = generate(100_000, model=DIPOLE_BENCHMARK, truth=False)
    return unfold(sample.columns, metadata=sample.metadata, bins=10)


def test_unfolded_events_give_the_benchmark(result, tmp_path, capsys):
    result.save(tmp_path)
    assert main(["dipole", str(tmp_path), "--out", str(tmp_path / "dipole.json")]) == 0
    fit = json.loads((tmp_path / "dipole.json").read_text())
    assert np.abs(np.subtract(fit["values"], [0.01, -0.02, -0.05, 0.03]) / fit["errors"]).max() < 3.3
    assert max(fit["errors"]) < 0.01
    assert "for 154 degrees of freedom" in capsys.readouterr().out
    assert main(["dipole", str(tmp_path), "--out", str(tmp_path / "result.json")]) == 2


def test_the_fit_repeats_the_assumptions(result, tmp_path, capsys):
    replace(result, about={"assumptions": "Michel parameters are assumed."}).save(tmp_path)
    for _ in range(2):
        assert main(["dipole", str(tmp_path), "--out", str(tmp_path / "dipole.json")]) == 0
    assert json.loads((tmp_path / "dipole.json").read_text())["assumptions"] in capsys.readouterr().out


def test_an_unconverged_result_exits_3(result, tmp_path, capsys):
    replace(result, converged=False).save(tmp_path)
    assert main(["dipole", str(tmp_path)]) == 3
    assert "did not converge" in capsys.readouterr().out


def test_a_corrected_result_must_say_whether_it_has_radiation(result, tmp_path, capsys):
    replace(result, method="response").save(tmp_path)
    assert main(["dipole", str(tmp_path)]) == 2
    assert "--no-radiation" in capsys.readouterr().err
    assert main(["dipole", str(tmp_path), "--no-radiation"]) == 0
