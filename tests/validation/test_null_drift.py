from dataclasses import replace

import numpy as np
import pytest
from null_drift import MIDDLE, Drift, Sample, main

from taupovm.unfolding.equations import PAPER_FLOORS
from taupovm.validation.paper.family import starting_states

BINS = 10


@pytest.fixture(scope="module")
def sample():
    return Sample.generate(400_000, 0, BINS)


def test_the_integrated_drift_follows_the_iteration(sample):
    drift, starts = Drift(sample), starting_states(sample.truth)
    for name in "C_nr - C_rn = +1", "C_nr - C_rn = -1", "truth":
        y = sample.iterated(starts[name].y, 20)
        early, direct = sample.d_null(y).mean(), sample.d_null(sample.iterated(y, 300))
        assert abs(direct.mean() - early) > 0.01, name
        end = drift.integrated(early, 300)
        assert end - early == pytest.approx(direct.mean() - early, rel=0.01), name
    # The other modes lag behind a fast drift, so single bins are compared in the last run, which has settled.
    assert sample.d_null(drift.state(end)) == pytest.approx(direct, abs=2e-4)
    assert np.isnan(drift.integrated(0.4, 1))


def test_the_push_in_the_middle_is_noise_that_falls_with_the_sample(sample):
    held = [Sample.generate(50_000, seed, BINS).held_at(MIDDLE) for seed in range(1, 31)]
    assert np.sqrt(np.mean([(one.speed / one.noise) ** 2 for one in held])) == pytest.approx(1, abs=0.3)
    noise = np.median([one.noise for one in held])
    assert sample.held_at(MIDDLE).noise == pytest.approx(noise / np.sqrt(8), rel=0.15)


def test_the_floor_pulls_back_from_both_sides_and_does_not_fade_like_noise():
    def pull(floored):
        free = replace(floored, floors=replace(PAPER_FLOORS, fold_floor=-10))
        return [floored.held_at(d).speed - free.held_at(d).speed for d in (-0.15, MIDDLE, 0.22)]

    below, middle, above = pull(Sample.generate(8_000_000, 1, BINS))
    assert min(below, -above) > 1e-3 > 100 * abs(middle)
    assert pull(Sample.generate(2_000_000, 0, BINS))[::2] == pytest.approx([below, above], rel=0.15)


def test_the_commands_print_their_figures(capsys):
    small = ["--events", "2e5", "--bins", str(BINS)]
    main(["push", "--samples", "1", *small])
    assert "noise alone gives" in capsys.readouterr().out
    main(["ends", "--iterations", "40", "--check", "truth", "--check-until", "30", *small])
    rows = {line[:18].strip(): line[18:].split() for line in capsys.readouterr().out.splitlines()}
    assert float(rows["C_nr - C_rn = +1"][1]) > 0.1 > -0.1 > float(rows["C_nr - C_rn = -1"][1])
    with pytest.raises(SystemExit):
        main(["ends", "--iterations", "10"])
