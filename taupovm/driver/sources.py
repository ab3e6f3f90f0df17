"""One channel's datasets as the solvers see them: a request in, sums over datasets out."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.inputs.datasets import Dataset
from taupovm.physics.events import TRUE_KINDS
from taupovm.processor import TomographyProcessor
from taupovm.unfolding.preparation import CUT_FLOW, TOTALS, used_events
from taupovm.unfolding.response_sums import Reweighting, rescaled
from taupovm.unfolding.solver import FEWEST_EVENTS_PER_BIN, Sums, Trial

# `dT/dy` and the spread need fewer events than the state: this many give the errors to about a percent.
# The share keeps Newton's steps in pace with the errors of a very large sample.
SUBSAMPLE_EVENTS, _LEAST_SHARE = 1_000_000, 0.02

DatasetSums = Mapping[str, Mapping[str, FloatArray]]


class PassRunner(Protocol):
    @property
    def rows(self) -> Mapping[str, int]: ...
    @property
    def skipped(self) -> list[dict[str, str]]: ...
    def head(self, dataset: str, rows: int) -> AbstractContextManager[Any]: ...
    def run(self, processor: TomographyProcessor, names: Sequence[str], label: str) -> DatasetSums: ...


@dataclass
class Source:
    """Some datasets, each scaled by its `normalisation`."""

    passes: PassRunner
    processor: TomographyProcessor
    datasets: Sequence[Dataset]
    bins: int
    label: str
    first: DatasetSums = field(default_factory=dict, init=False)
    """The first pass, which also did the counting."""
    _count: int = field(default=0, init=False)
    _shares: dict[str, float] = field(default_factory=dict, init=False)

    @property
    def cutflow(self) -> dict[str, dict[str, int]]:
        return {
            name: dict(zip(CUT_FLOW, map(round, sums["cutflow"].tolist()), strict=True))
            for name, sums in self.first.items()
        }

    def _run(self, request: Trial | Reweighting) -> DatasetSums:
        self._count += 1
        if not self.first:
            rows = self.passes.rows
            self._shares = {
                d.name: min(1.0, max(SUBSAMPLE_EVENTS / max(rows[d.name], 1), _LEAST_SHARE))
                for d in self.datasets
            }
        processor = self.processor._for_pass(request, self.bins, self._shares, bookkeeping=not self.first)
        sums = self.passes.run(
            processor, [d.name for d in self.datasets], f"{self.label}, pass {self._count}"
        )
        for name, own in sums.items():
            if not own:
                raise UnusableEvents(f"dataset {name!r} has no events: its trees are empty or were skipped.")
        self.first = self.first or sums
        return sums


class Simulation(Source):
    @property
    def shares(self) -> dict[str, float]:
        """Of the used events by their true decays, largest first."""
        weights = np.sum(
            [d.metadata.normalisation * self.first[d.name]["kinds"] for d in self.datasets], axis=0
        )
        order = np.argsort(-weights, kind="stable")
        return {TRUE_KINDS[kind]: float(weights[kind] / weights.sum()) for kind in order if weights[kind]}

    def __call__(self, request: Reweighting) -> dict[str, FloatArray]:
        total: dict[str, FloatArray] = {}
        sums = self._run(request)
        for dataset in self.datasets:
            scale = dataset.metadata.normalisation
            for name, values in sums[dataset.name].items():
                if name != "fingerprints":
                    total[name] = total.get(name, 0) + rescaled(name, values, scale)
        return total


class Data(Source):
    """The data less their backgrounds."""

    def __call__(self, trial: Trial) -> Sums:
        sums = self._run(trial)
        weight, squared = self.total("weight"), self.total("squared weight", power=2)
        if not weight > 0:
            raise UnusableEvents(self._why_nothing())
        self._require_statistical_power(weight**2 / squared)
        mean = self._sum(sums, "observables") / weight
        derivative = spread = None
        if trial.derivative:
            derivative = self._sum(sums, "derivative", self._upscale(trial, "weight")) / weight
        if trial.spread:
            spread = self._sum(sums, "spread", self._upscale(trial, "squared weight"), power=2) / weight**2
        shifts = {
            f"normalisation of {dataset.name}": size
            * (sums[dataset.name]["observables"] - mean * self.totals(dataset)["weight"])
            / weight
            for dataset, size in self._uncertain()
        }
        return Sums(
            mean=mean,
            events=weight**2 / squared,
            sampled_share=self.total("sampled squared weight", power=2) / squared,
            negative_folds=round(sum(own["negative"][0] for own in sums.values())),
            derivative=derivative,
            spread=spread,
            shifts=shifts,
        )

    @property
    def background_share(self) -> float:
        weights = [factor(dataset) * self.totals(dataset)["weight"] for dataset in self.datasets]
        data = sum(w for w, d in zip(weights, self.datasets, strict=True) if d.metadata.role == "data")
        return 1 - sum(weights) / data if data > 0 else 0.0

    def totals(self, dataset: Dataset) -> dict[str, float]:
        return dict(zip(TOTALS, self.first[dataset.name]["totals"].tolist(), strict=True))

    def total(self, name: str, power: int = 1) -> float:
        return sum(factor(dataset) ** power * self.totals(dataset)[name] for dataset in self.datasets)

    @property
    def controls(self) -> FloatArray:
        """Of the subsamples, scaled to the whole datasets."""
        terms = [rescaled("controls", self._controls(d), factor(d)) for d in self.datasets]
        return sum(terms[1:], terms[0])

    @property
    def control_shifts(self) -> list[FloatArray]:
        return [size * self._controls(dataset)[0] for dataset, size in self._uncertain()]

    def _controls(self, dataset: Dataset) -> FloatArray:
        return rescaled(
            "controls", self.first[dataset.name]["controls"], self._sample_scale(dataset, "weight")
        )

    def _uncertain(self) -> list[tuple[Dataset, float]]:
        return [
            (dataset, factor(dataset) * uncertainty)
            for dataset in self.datasets
            if (uncertainty := dataset.metadata.normalisation_uncertainty)
        ]

    def _sample_scale(self, dataset: Dataset, total: str) -> float:
        totals = self.totals(dataset)
        return totals[total] / totals[f"sampled {total}"] if totals[f"sampled {total}"] else 1.0

    def _upscale(self, trial: Trial, total: str) -> list[float]:
        return [self._sample_scale(d, total) if trial.subsample else 1.0 for d in self.datasets]

    def _sum(
        self, sums: DatasetSums, name: str, scales: Sequence[float] | None = None, power: int = 1
    ) -> FloatArray:
        terms = [
            factor(dataset) ** power * scale * sums[dataset.name][name]
            for dataset, scale in zip(self.datasets, scales or [1.0] * len(self.datasets), strict=True)
        ]
        return sum(terms[1:], terms[0])

    def _require_statistical_power(self, effective: float) -> None:
        """Where many events count for almost none, no number of bins would help."""
        used = sum(used_events(self.cutflow[d.name]) for d in self.datasets if d.metadata.role == "data")
        if effective >= min(FEWEST_EVENTS_PER_BIN, used / 10):
            return
        cause = "A few weights dwarf the rest: check the weight branch, or cut those events."
        if self.background_share > 0.5:
            cause = (
                f"Too much background, {self.background_share:.0%}, is subtracted: check each normalisation."
            )
        raise UnusableEvents(f"{self.label}: {used} events count as only {effective:.1f}. {cause}")

    def _why_nothing(self) -> str:
        flows = {d.name: self.cutflow[d.name] for d in self.datasets if d.metadata.role == "data"}
        if any(map(used_events, flows.values())):
            return (
                f"{self.label}: the weights, less the backgrounds, do not sum to a positive number. "
                "Check the weight branch, and each background's normalisation: there may be too much."
            )
        counts = "; ".join(
            f"{name}: "
            + ", ".join(f"{step} {count}" for step, count in flow.items() if count or step == "read")
            for name, flow in flows.items()
        )
        return f"no events are left to unfold ({counts}). Check the selection, the branches and the energy."


def factor(dataset: Dataset) -> float:
    return dataset.metadata.normalisation * (-1 if dataset.metadata.role == "background" else 1)
