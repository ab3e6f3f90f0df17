import json

import numpy as np
import pytest

from taupovm.cli import main
from taupovm.outputs import style
from taupovm.validation.paper import family as paper_family
from taupovm.validation.paper import files
from taupovm.validation.spectrum import arnoldi, central_difference, power_iteration


def test_the_three_methods_find_a_known_spectrum():
    rng = np.random.default_rng(0)
    basis, values = np.eye(50) + 0.05 * rng.normal(size=(50, 50)), 0.9 ** np.arange(50)
    matrix, start = basis @ np.diag(values) @ np.linalg.inv(basis), rng.normal(size=50)
    product = central_difference(lambda x: matrix @ x + x**2, np.zeros(50))
    first, vector = power_iteration(product, start, 150)
    assert [first, power_iteration(product, start, 150, deflate=vector)[0]] == pytest.approx(
        values[:2], abs=1e-5
    )
    assert arnoldi(product, start) == pytest.approx(values[:10], abs=1e-3)


def assert_starts_meet_up_to_the_null(family):
    """The events pull every start to the truth with their noise, and leave only the offset open."""
    runs, noise = family["runs"], family["expected_spread"]
    for name, run in runs.items():
        assert 15 < run["chi2"] < 75, name
    # The noise changes with the offset. These starts differ in shape, and have about the same offset.
    for name in "random 1", "random 2":
        assert np.std(np.subtract(runs[name]["d_null"], runs["zero"]["d_null"])) < 0.2 * noise, name
    assert runs["C_nr - C_rn = +1"]["mean"] > runs["truth"]["mean"] + 0.05


def test_starts_that_see_no_events_do_not_meet(monkeypatch):
    monkeypatch.setattr(paper_family, "paper_map", lambda data, y: y)
    with pytest.raises(AssertionError, match="zero"):
        assert_starts_meet_up_to_the_null(paper_family.run(20_000, 1, 0).numbers)


def test_one_command_gives_the_papers_numbers_and_figures(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(style, "save_figures", lambda new, folder: figures.update(new))
    assert (
        main(["paper", "--out", str(tmp_path), "--events", "2e5", "--samples", "1", "--iterations", "150"])
        == 0
    )
    geometry, iterations, eigenvalues, family = (
        json.loads((tmp_path / f"{name}.json").read_text())
        for name in ("geometry", "iterations", "eigenvalues", "family")
    )
    assert (geometry["dimension"], geometry["directions"][0]) == (1, "C_nr - C_rn")
    for model in "sm", "dipole":
        assert iterations[model]["rrms"][0] == pytest.approx(0.22, abs=0.02)
        # The paper has 0.075 at 1e6 events.
        assert iterations[model]["converged"]["rrms"] == pytest.approx(0.075 * np.sqrt(5), rel=0.15)
        spectra = {
            method: eigenvalues[model][method]["mean"][:2] for method in ("power", "Arnoldi", "analytic")
        }
        assert spectra["analytic"] == pytest.approx([1.001, 0.9605], abs=0.012)
        assert spectra["Arnoldi"] == pytest.approx(spectra["analytic"], abs=3e-4)
        assert spectra["power"] == pytest.approx(spectra["analytic"], abs=3e-3)
        assert eigenvalues[model]["overlap_with_null"] > 0.97
    assert_starts_meet_up_to_the_null(family)
    assert len(figures) == 10
    for name in "geometry", "iterations", "eigenvalues", "family":
        files.require_free_part(name, tmp_path)  # A second run may replace them.
    assert figures.keys() == {name for part in files._PARTS.values() for name in part.figures}
