"""Flat columns with truth, from Pythia or from our generator, as the physics sees them."""

import json
from pathlib import Path

import numpy as np
import uproot

from taupovm.inputs.frames import inverse, on_shell, to_centre_of_mass, transform
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.folds import true_folds
from taupovm.processes.taus.models.generator import Sample
from taupovm.processes.taus.particles import Truth, Visible
from taupovm.spin.binning import uniform_edges
from taupovm.spin.spaces import QUBITS

PYTHIA_TAU_MASS = 1.77682


def read_pythia(path):
    """A file of tests/data by its name, or any such file by its path."""
    with uproot.open(Path(__file__).parent / "data" / path) as file:
        metadata = json.loads(file["metadata"]) | {"tau_mass": PYTHIA_TAU_MASS}
        return Sample(file["events"].arrays(library="np"), metadata)


def vectors(sample, name):
    return np.array([sample.columns[f"{name}_p{axis}"] for axis in "xyz"], dtype=float)


def _in_cm(sample, name, mass):
    four = on_shell(vectors(sample, name), mass)
    beams = sample.metadata.get("beams")
    return transform(to_centre_of_mass(**beams), four) if beams else four


def truth_of(sample):
    channel = Channel.named(sample.metadata.get("true_channel", sample.metadata["channel"]))
    prefix = "gen_" if any(name.startswith("gen_") for name in sample.columns) else ""
    momenta = {h.name: _in_cm(sample, prefix + h.name, h.mass)[:3] for h in channel.products}
    plus, minus = (_in_cm(sample, name, sample.metadata["tau_mass"]) for name in ("taup", "taum"))
    return Truth(channel, plus, minus, momenta)


def visible_of(sample, sqrt_s=10.58):
    channel, beams = Channel.named(sample.metadata["channel"]), sample.metadata.get("beams")
    momenta = {h.name: _in_cm(sample, h.name, h.mass)[:3] for h in channel.products}
    return Visible(channel, momenta, sqrt_s, inverse(to_centre_of_mass(**beams)) if beams else None)


def products(folds):
    """`h = (1, a) (x) (1, b)`, shape (folds, events, 16)."""
    a, b = np.insert(folds.analysers, 0, 1.0, axis=2).swapaxes(0, 1)
    return np.einsum("fin,fjn->fnij", a, b).reshape(len(a), -1, 16)


def true_moments(sample, bins, currents=None, keep=slice(None)):
    """`y` from the true taus, and its errors."""
    folds = true_folds(truth_of(sample), sample.metadata["tau_mass"], currents)
    h = (products(folds)[0] * QUBITS.duals)[keep]
    inside = np.digitize(folds.cos_theta[0, keep], uniform_edges(bins)[1:-1]) == np.arange(bins)[:, None]
    mean = inside @ h / len(h)
    return mean, np.sqrt((inside @ h**2 / len(h) - mean**2) / len(h))


def chi2_probability(pulls):
    from scipy.stats import chi2

    return chi2.sf(np.sum(pulls**2), pulls.size)


def analysing_power(sample, model, currents=None):
    """The spin correlation seen with the true taus, as a share of the model's, and its error."""
    folds = true_folds(truth_of(sample), sample.metadata["tau_mass"], currents)
    y = model.density(folds.cos_theta[0], sample.metadata["sqrt_s"], sample.metadata["tau_mass"])
    spin = (y / y[:, :1])[:, 1:]
    seen = (products(folds)[0, :, 1:] * spin).sum(axis=1)
    expected = (spin**2 / QUBITS.duals[1:]).sum(axis=1).mean()
    return seen.mean() / expected, seen.std() / np.sqrt(len(seen)) / expected


def is_true_fold(sample, folds):
    """Whether the first fold is the one nearer to the true tau."""
    tau = truth_of(sample).tau_plus[:3]
    return np.einsum("fin,in->fn", folds.direction, tau).argmax(axis=0) == 0


def calibration_pulls(probability, happened):
    """How far the frequency of an outcome is from its stated probability, in five ranges of that."""
    group = np.digitize(probability, [0.2, 0.4, 0.6, 0.8])
    variance = np.bincount(group, probability * (1 - probability), 5)
    return np.bincount(group, happened - probability, 5)[variance > 5] / np.sqrt(variance[variance > 5])
