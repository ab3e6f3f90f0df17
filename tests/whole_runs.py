"""Short ways to unfold generated events and to judge the result."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import taupovm
from taupovm.validation import closure, custom_model, predict

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples" / "pythia_pipi.root"


def unfold_sample(sample, **options):
    return taupovm.unfold(sample.columns, metadata=sample.metadata, **options)


def entry(sample, **metadata):
    return {"events": sample.columns, "metadata": sample.metadata | metadata}


def rows(sample, keep):
    return replace(sample, columns={name: values[keep] for name, values in sample.columns.items()})


def joined(first, *others):
    """With the columns of the first."""
    parts = [first.columns, *(other.columns for other in others)]
    return replace(first, columns={name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def stepwise(model, bins):
    """The model made constant within each bin, so that a few wide bins carry no bias."""
    return custom_model(predict(model, 10.58, bins))


def assert_closes(estimate, truth):
    """Neither too far from the truth nor too close to it."""
    assert 1e-3 < closure(estimate, truth).p_value < 1 - 1e-4


def assert_fails(estimate, truth):
    assert closure(estimate, truth).p_value < 1e-9


def distance(first, second):
    """The largest difference of a parameter, in errors."""
    return np.nanmax(np.abs(first.parameters - second.parameters) / first.parameter_errors)


def pull_widths(closures):
    r, plus, minus, c = (np.array(group) for group in zip(*(own.pulls for own in closures), strict=True))
    return np.array([np.sqrt(np.nanmean(pulls**2)) for pulls in (r, np.stack([plus, minus]), c)])
