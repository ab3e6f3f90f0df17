"""The spectrum of dT/dy at the truth by the paper's three methods, and from the analytic matrix."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import FloatArray
from taupovm.outputs import style
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.algebra import leading_moduli
from taupovm.unfolding.fixed_point import paper_derivative
from taupovm.validation.closure import NULL_FUNCTION
from taupovm.validation.generated import paper_map
from taupovm.validation.paper.common import BINS, MODELS, TITLES, Part, events_of, truth_of
from taupovm.validation.spectrum import arnoldi, central_difference, power_iteration

_STEPS, _DEFLATED_STEPS = 140, 80


def run(samples: int, events: int, seed: int) -> Part:
    numbers: dict[str, Any] = {"samples": samples, "events": events}
    figures, lines = {}, [f"Eigenvalues on {samples} samples of {events:,} events (mean, error of the mean)"]
    for model in MODELS:
        truth = truth_of(model)
        spectra, vectors = zip(*(_sample(model, events, seed + 1 + i) for i in range(samples)), strict=True)
        numbers[model] = {}
        lines.append(TITLES[model])
        for method in spectra[0]:
            mean, error = _mean(np.array([spectrum[method] for spectrum in spectra]))
            numbers[model][method] = {"mean": mean.tolist(), "error": error.tolist()}
            cells = (f"{value:.5f} +- {sigma:.5f}" for value, sigma in zip(mean[:2], error[:2], strict=True))
            lines.append(f"  {method:<9} {'   '.join(cells)}")
        null = np.tile(QUBITS.functions[NULL_FUNCTION], BINS) / np.sqrt(2 * BINS)
        overlaps = np.array(vectors) @ null
        numbers[model]["overlap_with_null"] = float(np.abs(overlaps).mean())
        lines.append(f"  overlap of the dominant eigenvector with the null: {np.abs(overlaps).mean():.4f}")
        figures[f"eigenvector_{model}"] = _figure(
            model, truth, np.array(vectors) * np.sign(overlaps)[:, None]
        )
    return Part(numbers, "\n".join(lines), figures)


def _sample(model: str, events: int, seed: int) -> tuple[dict[str, FloatArray], FloatArray]:
    data, truth = events_of(model, events, seed), truth_of(model)
    analytic = leading_moduli(paper_derivative(data, data.unknowns, truth.y.ravel()), count=10)
    # Scaled so that the paper's step, 1e-3, means what it does for coefficients of order one.
    product = central_difference(lambda scaled: BINS * paper_map(data, scaled / BINS), BINS * truth.y)
    start = np.random.default_rng(seed).normal(size=truth.y.size)
    first, vector = power_iteration(product, start, _STEPS)
    second, _ = power_iteration(product, start, _DEFLATED_STEPS, deflate=vector)
    return {
        "power": np.array([first, second]),
        "Arnoldi": arnoldi(product, start),
        "analytic": analytic,
    }, vector


def _mean(rows: FloatArray) -> tuple[FloatArray, FloatArray]:
    return rows.mean(axis=0), rows.std(axis=0) / np.sqrt(max(len(rows) - 1, 1))


def _figure(model: str, truth: State, vectors: FloatArray) -> Figure:
    jacobian = Estimate(truth.edges, truth.y, np.zeros((0, 0)), truth.y[:0]).parameter_jacobian
    changes = np.einsum(
        "fc,bcd,sbd->sfb", list(QUBITS.functions.values()), jacobian, vectors.reshape(-1, *truth.y.shape)
    )
    changes = changes.reshape(len(vectors), -1)
    mean, error = _mean(changes / np.linalg.norm(changes, axis=1, keepdims=True))
    figure = Figure(figsize=(14, 6.5))
    axes = figure.subplots()
    figure.subplots_adjust(left=0.07, right=0.98, top=0.9, bottom=0.27)
    axes.errorbar(
        np.arange(len(mean)) + 0.5, mean, error, fmt=".", color="black", markersize=3, elinewidth=0.6
    )
    for boundary in range(0, len(mean), BINS):
        axes.axvline(boundary, color="0.8", linewidth=0.8)
    axes.set_xticks(
        BINS * (np.arange(len(QUBITS.functions)) + 0.5), list(map(style.label, QUBITS.functions)), rotation=60
    )
    axes.tick_params(axis="x", which="both", length=0)
    axes.set(xlim=(0, len(mean)), ylabel="component")
    note = (
        f"Each block holds the {BINS} bins of cos(theta). The mean of {len(vectors)} samples, with its error."
    )
    style.caption(figure, f"{TITLES[model]}: the dominant eigenvector", note)
    return figure
