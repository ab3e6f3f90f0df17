import numpy as np
import pytest
import uproot
from scipy.stats import ks_2samp
from top_samples import METADATA, WINDOW, sample, tops_of
from whole_runs import ROOT

from taupovm import InputError
from taupovm.processes.tops.constants import B_MASS
from taupovm.processes.tops.folds import dot, four_momenta
from taupovm.processes.tops.metadata import JETS, LEPTONS, TOPS
from taupovm.processes.tops.models.theory import Collisions, gluon_fusion, parse_model, quark_annihilation


@pytest.mark.parametrize(
    ("partons", "expected"),
    [
        (gluon_fusion, [0.065699, -0.360748, -0.057944, -0.495327, 0.139859]),
        (quark_annihilation, [0.096111, -0.156069, 0.710983, 0.445087, 0.400474]),
    ],
)
def test_the_production_has_the_values_of_the_dirac_traces(partons, expected):
    rate, *correlation = partons(np.array(0.6), np.array(0.5))
    assert [rate, *(correlation / rate)] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("model", "real"), [("sm", False), ("singlet:0.4", True), ("uncorrelated", True)])
def test_the_events_have_the_predicted_state(model, real):
    process = tops_of(role="simulation", true_rapidity=WINDOW)
    truth, binning = process.read(sample(50_000, model, real=real), {}).generated, process.binning()
    folds = process.true_folds(truth.take(np.flatnonzero(process.in_windows(truth))))
    a, b = np.insert(3 * folds.analysers[0], 0, 1, axis=1)
    index, h = binning.index(folds.coordinates[0]), (a[:, None] * b).reshape(16, -1)
    sums, squares = (np.transpose([np.bincount(index, row**power) for row in h]) for power in (1, 2))
    pulls = (sums - len(index) * Collisions(parse_model(model)).state(binning, WINDOW).y) / np.sqrt(squares)
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.13)
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(binning.bins)


def test_the_decays_are_like_those_of_pythia():
    pythia = uproot.open(ROOT / "tests" / "data" / "pythia_tops_singlet.root")["events"].arrays(library="np")
    theirs, columns = tops_of().read(pythia, {}).visible, sample(20_000)
    squared = 2 * dot(four_momenta(theirs, LEPTONS), four_momenta(theirs, JETS))[:, 0]
    # Our jets come in any order, so the b quark is what the lepton and the neutrino leave of the top.
    t, lepton, neutrino = (np.array([columns[f"{p}_p{x}"] for x in "xyz"], float) for p in ("t", "lp", "nu"))
    size, b = np.linalg.norm(lepton, axis=0), t - lepton - neutrino
    ours = 2 * (size * np.hypot(np.linalg.norm(b, axis=0), B_MASS) - (lepton * b).sum(axis=0))
    assert ks_2samp(ours, squared).pvalue > 0.01


def test_widths_and_the_detector():
    batch = tops_of(role="simulation").read(sample(50_000, "uncorrelated", real=True), {})
    tops = four_momenta(batch.generated, TOPS)
    low, middle, high = np.quantile(np.sqrt(dot(tops, tops)), [0.25, 0.5, 0.75])
    assert (middle, high - low) == pytest.approx((METADATA["top_mass"], 1.42), abs=0.1)
    assert 0.35 < len(batch.visible) / len(batch.generated) < 0.5


@pytest.mark.parametrize("model", ["singlet:2", "singlet:x", "sm:1", "werner:0.5", "singlet:nan"])
def test_an_unknown_model_is_refused(model):
    with pytest.raises(InputError, match="singlet:FRACTION"):
        parse_model(model)
