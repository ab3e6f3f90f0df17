import numpy as np
import pytest
from numpy.testing import assert_allclose
from tau_samples import read_pythia, truth_of

from taupovm.inputs.frames import on_shell, to_rest_frame, transform
from taupovm.processes.taus.constants import CHARGED_PION_MASS
from taupovm.processes.taus.currents import cleo, kuhn_santamaria, two_pions
from taupovm.processes.taus.folds import at_rest, four_momenta, true_folds
from taupovm.processes.taus.models.generator import generate
from taupovm.processes.taus.polarimeters import polarimeter

PIONS = [on_shell(p, CHARGED_PION_MASS) for p in np.random.default_rng(0).normal(0, 0.3, (3, 3, 100))]


@pytest.mark.parametrize(("current", "count"), [(two_pions, 2), (cleo, 3), (kuhn_santamaria, 3)])
def test_currents_are_transverse_four_vectors(current, count):
    boost, pions = to_rest_frame([0.3, -1.0, 2.0, 3.0]), PIONS[:count]
    values, total = current(*pions), sum(pions)
    assert_allclose(values[3] * total[3], (values[:3] * total[:3]).sum(axis=0), atol=1e-10)
    assert_allclose(current(*(transform(boost, p) for p in pions)), boost @ values, atol=1e-9)


@pytest.mark.parametrize("current", [cleo, kuhn_santamaria])
def test_like_pions_are_interchangeable(current):
    assert_allclose(current(*PIONS), current(PIONS[1], PIONS[0], PIONS[2]), atol=1e-12)


def test_pythias_three_pion_decays_are_cleos_and_not_the_other_models():
    def log_ratios(sample):
        truth, mass = truth_of(sample), sample.metadata["tau_mass"]
        direction, sqrt_s = true_folds(truth, mass).direction[0], np.full(len(sample), 10.58)
        pions = at_rest(four_momenta(truth.channel, truth.momenta), direction, sqrt_s, mass)[0]
        first, second = (polarimeter(truth.channel.plus, pions, mass, c)[1] for c in (cleo, kuhn_santamaria))
        return np.log(first / second)

    pythia = log_ratios(read_pythia("pythia_a1rho.root"))
    same, other = (
        log_ratios(generate(30_000, channel="a1-pi", currents={"a1": c})).mean()
        for c in (cleo, kuhn_santamaria)
    )
    error = pythia.std() / np.sqrt(len(pythia))
    assert abs(pythia.mean() - same) < 3.3 * error < abs(pythia.mean() - other) / 3
