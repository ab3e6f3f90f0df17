"""Whole runs of the command on the shipped events, and their comparison with a single process."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from taupovm.cli import main

EXAMPLE = Path(__file__).parents[1] / "examples" / "pythia_pipi.root"


def words(inputs, out, *flags):
    fixed = ["--sqrt-s", 10.58, "--bins", 10, "--no-plots"]
    return [str(word) for word in ["unfold", *inputs, "--out", out, *fixed, *flags]]


def unfold(inputs, out, *flags):
    return main(words(inputs, out, *flags))


def load(out):
    return json.loads((Path(out) / "result.json").read_text())


@cache
def single_process_result():
    with tempfile.TemporaryDirectory() as out:
        assert unfold([EXAMPLE], out) == 0
        return load(out)


def assert_agrees(out):
    result, reference = load(out), single_process_result()
    assert result["events"] == reference["events"]
    for name in ("R", "B_plus", "B_minus", "C"):
        error = np.array(reference["errors"][name])
        assert np.all(np.abs(np.subtract(result[name], reference[name])) <= 0.01 * error)
        np.testing.assert_allclose(result["errors"][name], error, rtol=1e-3)
    assert not (Path(out) / "checkpoint").exists()
