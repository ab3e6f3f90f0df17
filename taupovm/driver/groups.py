"""One channel's datasets as the estimators see them: a request in, sums over the datasets out."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import hist
import numpy as np
from coffea.processor import accumulate

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.histograms import factor, scaled_for
from taupovm.inputs.batch import kinds_of
from taupovm.inputs.datasets import POOL, Dataset
from taupovm.pooling import SUMS, Contribution
from taupovm.preparation import TALLY, TOTALS, Arrays, cut_flow_steps
from taupovm.processes.protocol import Process
from taupovm.processor import HISTOGRAMS, Job, TomographyProcessor
from taupovm.spin.binning import Binning
from taupovm.unfolding.requests import Observation, Projection, Request, Reweighting, Trial
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN, Means
from taupovm.unfolding.sums import rescaled
from taupovm.unfolding.unknowns import Unknowns

# `dT/dy` and the spread need fewer events than the state: this many give the errors to about a percent.
# The share keeps Newton's steps in pace with the errors of a very large sample.
SUBSAMPLE_EVENTS, _LEAST_SHARE = 1_000_000, 0.02
# The sums that may come from the subsample, and the total by which each is scaled up.
_SUBSAMPLED = {"derivative": "weight", "spread": "squared weight", "control_spread": "squared weight"}

ByDataset = Mapping[str, Arrays]
"""What each dataset keeps of a pass, and under `POOL` the sums of all, scaled by their factors."""


class PassRunner(Protocol):
    """Passes over a fixed sample of events, in files or in memory."""

    @property
    def rows(self) -> Mapping[str, int]: ...
    @property
    def skipped(self) -> list[dict[str, str]]: ...
    def __enter__(self) -> Any: ...
    def __exit__(self, *exception: object) -> None: ...
    def head(self, dataset: str, rows: int) -> AbstractContextManager[Any]: ...
    def resume_from(self, directory: str | os.PathLike[str], settings: Mapping[str, Any]) -> None: ...
    def finish(self) -> None: ...

    def run(self, processor: TomographyProcessor, names: Sequence[str], label: str) -> ByDataset:
        """The numbers of one pass, which a checkpoint may hold."""

    def collect(self, processor: TomographyProcessor, names: Sequence[str], label: str) -> Mapping[str, Any]:
        """The whole output of one pass, which is never stored."""


@dataclass
class Group:
    """Some datasets of one process, each scaled by its `normalisation`."""

    passes: PassRunner
    processor: TomographyProcessor
    datasets: Sequence[Dataset]
    binning: Binning
    label: str
    with_tallies: bool = False
    first: ByDataset = field(default_factory=dict, init=False)
    """What each dataset kept of the first pass, which did the counting."""
    _count: int = field(default=0, init=False)

    @cached_property
    def physics(self) -> Process:
        """Of the first dataset that is no background."""
        ordered = sorted(self.datasets, key=lambda dataset: dataset.metadata.role == "background")
        return self.processor._physics(ordered[0].metadata)

    @cached_property
    def _sampled_shares(self) -> dict[str, float]:
        """Datasets that are weighted alike share one subsample, of which none gets less than an equal part."""
        alike: dict[object, dict[str, int]] = {}
        for dataset in self.datasets:
            rows = alike.setdefault((factor(dataset), dataset.metadata.weight), {})
            rows[dataset.name] = max(self.passes.rows[dataset.name], 1)
        return {
            name: min(1.0, max(SUBSAMPLE_EVENTS / min(sum(rows.values()), count * len(rows)), _LEAST_SHARE))
            for rows in alike.values()
            for name, count in rows.items()
        }

    @property
    def cutflow(self) -> dict[str, dict[str, int]]:
        steps = cut_flow_steps(self.physics)
        return {
            name: dict(zip(steps, map(round, sums["cutflow"].tolist()), strict=True))
            for name, sums in self.first.items()
        }

    def counted(self, dataset: Dataset, **like: bool) -> int:
        """Its solved events whose status has these properties, such as `used=True`."""
        counts = self.first[dataset.name]["cutflow"][-len(self.physics.statuses) :]
        chosen = [
            all(getattr(status, key) == value for key, value in like.items())
            for status in self.physics.statuses
        ]
        return round(float(counts[chosen].sum()))

    def _part(self, dataset: Dataset, request: Request) -> Contribution:
        return Contribution(factor(dataset))

    def _run(self, request: Request) -> ByDataset:
        self._count += 1
        parts = {dataset.name: self._part(dataset, request) for dataset in self.datasets}
        job = Job(request, self.binning, self._sampled_shares, not self.first, self.with_tallies, parts)
        sums = self.passes.run(
            self.processor._for_pass(job), list(parts), f"{self.label}, pass {self._count}"
        )
        if not self.first:
            for name in (name for name in parts if not sums[name]):
                raise UnusableEvents(f"dataset {name!r} has no events: its trees are empty or were skipped.")
            self.first = {name: sums[name] for name in parts}
        return sums

    def _sum(self, sums: ByDataset, name: str, scales: Sequence[float] | None = None) -> FloatArray:
        """Of something that each dataset has kept."""
        terms = [
            rescaled(name, sums[dataset.name][name], factor(dataset)) * scale
            for dataset, scale in zip(self.datasets, scales or [1.0] * len(self.datasets), strict=True)
        ]
        return sum(terms[1:], terms[0])


class Simulation(Group):
    def __call__(self, request: Reweighting) -> dict[str, FloatArray]:
        sums = self._run(request)
        names = SUMS.intersection(*(sums[dataset.name] for dataset in self.datasets))
        return {name: sums[POOL][name] for name in names} | {"kinds": self._sum(self.first, "kinds")}

    @property
    def shares(self) -> dict[str, float]:
        """Of the used events by their true decays, largest first."""
        weights, names = self._sum(self.first, "kinds"), kinds_of(self.physics)
        order = np.argsort(-weights, kind="stable")
        return {names[kind]: float(weights[kind] / weights.sum()) for kind in order if weights[kind]}


class Data(Group):
    """The data less their backgrounds."""

    def __call__(self, request: Trial | Projection) -> Means:
        sums = self._run_upscaled(request)
        weight, squared = self.total("weight"), self.total("squared weight")
        self._require_statistical_power(weight, squared)
        found = sums[POOL]
        norms = dict.fromkeys(("observables", "terms", "derivative"), weight)
        norms |= dict.fromkeys(("spread", "control_spread"), weight**2)
        means: dict[str, Any] = {name: found[name] / norm for name, norm in norms.items() if name in found}
        observables = means.pop("observables", np.empty((0, 1)))
        return Means(
            observables=observables.reshape(-1, self.physics.space.size),
            events=weight**2 / squared,
            sampled_share=self.total("sampled squared weight") / squared,
            negative_folds=round(found["negative"][0]) if "negative" in found else 0,
            shifts=self._shifts(sums) if observables.size else {},
            **means,
        )

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.binning, self.physics.space, self.physics.production)

    def flat(self, subsample: bool = True) -> Means:
        """A pass with the folds at their priors, and its spread."""
        plain = Unknowns(self.binning, self.physics.space)
        return self(plain.trial(plain.start, spread=True, subsample=subsample))

    def observed(self, trial: Trial) -> dict[str, Any]:
        """The user's own histograms, with the folds weighted by this trial state."""
        processor = self.processor._for_pass(Job(Observation(trial), self.binning))
        output = self.passes.collect(processor, [d.name for d in self.datasets], f"{self.label}, histograms")
        parts = [_histograms_in(output)]
        for dataset in self.datasets:
            own = output.get(dataset.name, {})
            found = _histograms_in(own) | own.get(HISTOGRAMS, {})
            parts.append({name: scaled_for(dataset, histogram, name) for name, histogram in found.items()})
        return dict(accumulate(parts))

    def totals(self, dataset: Dataset) -> dict[str, float]:
        return dict(zip(TOTALS, self.first[dataset.name]["totals"].tolist(), strict=True))

    def total(self, name: str) -> float:
        power = 2 if "squared" in name else 1
        return sum(factor(dataset) ** power * self.totals(dataset)[name] for dataset in self.datasets)

    @property
    def real(self) -> list[Dataset]:
        """The datasets that are no background."""
        return [dataset for dataset in self.datasets if dataset.metadata.role == "data"]

    @property
    def effective_events(self) -> float:
        return self.total("weight") ** 2 / self.total("squared weight")

    @property
    def background_share(self) -> float:
        data = sum(factor(dataset) * self.totals(dataset)["weight"] for dataset in self.real)
        return 1 - self.total("weight") / data if data > 0 else 0.0

    @property
    def tallies(self) -> dict[str, FloatArray]:
        """Of the subsamples, scaled to the whole datasets."""
        names = [name for name in next(iter(self.first.values())) if name.startswith(TALLY)]
        scales = [self._upscale(dataset, "weight") for dataset in self.datasets]
        return {name.removeprefix(TALLY): self._sum(self.first, name, scales) for name in names}

    @property
    def controls(self) -> FloatArray:
        """Of the subsamples, scaled to the whole datasets."""
        terms = [rescaled("controls", self._controls(d), factor(d)) for d in self.datasets]
        return sum(terms[1:], terms[0])

    @property
    def control_shifts(self) -> list[FloatArray]:
        return [size * self._controls(dataset)[0] for dataset, size in self._uncertain()]

    def _part(self, dataset: Dataset, request: Request) -> Contribution:
        is_subsampled = self.first and (not isinstance(request, Trial) or request.subsample)
        totals = _SUBSAMPLED if is_subsampled else {}
        upscales = {name: scale for name in totals if (scale := self._upscale(dataset, totals[name])) != 1}
        kept = ("observables", "terms") if dataset.metadata.normalisation_uncertainty else ()
        return Contribution(factor(dataset), upscales, kept)

    def _run_upscaled(self, request: Request) -> ByDataset:
        """Only the first pass tells how to scale each subsample up, so it is repeated if they differ in that."""
        if self.first:
            return self._run(request)
        sums = self._run(request)
        upscales, *others = (self._part(dataset, request).upscales for dataset in self.datasets)
        if any(other != upscales for other in others):
            return self._run(request)
        common = Contribution(1.0, upscales)
        return {**sums, POOL: {name: common.scaled(name, values) for name, values in sums[POOL].items()}}

    def _controls(self, dataset: Dataset) -> FloatArray:
        return rescaled("controls", self.first[dataset.name]["controls"], self._upscale(dataset, "weight"))

    def _shifts(self, sums: ByDataset) -> dict[str, FloatArray]:
        def flat(own: Arrays) -> FloatArray:
            return np.concatenate([own["observables"].ravel(), own.get("terms", np.empty(0))])

        weight = self.total("weight")
        mean = flat(sums[POOL]) / weight
        return {
            f"normalisation of {d.name}": size
            * (flat(sums[d.name]) - mean * self.totals(d)["weight"])
            / weight
            for d, size in self._uncertain()
        }

    def _uncertain(self) -> list[tuple[Dataset, float]]:
        sizes = (
            (dataset, factor(dataset) * dataset.metadata.normalisation_uncertainty)
            for dataset in self.datasets
        )
        return [(dataset, size) for dataset, size in sizes if size]

    def _upscale(self, dataset: Dataset, total: str) -> float:
        """From the dataset's subsample to all of it."""
        totals = self.totals(dataset)
        return totals[total] / totals[f"sampled {total}"] if totals[f"sampled {total}"] else 1.0

    def _require_statistical_power(self, weight: float, squared: float) -> None:
        """Where many events count for almost none, no number of bins would help."""
        if not (used := sum(self.counted(dataset, used=True) for dataset in self.real)):
            flows = {dataset.name: self.cutflow[dataset.name].items() for dataset in self.real}
            steps = {
                name: ", ".join(f"{s} {n}" for s, n in flow if n or s == "read")
                for name, flow in flows.items()
            }
            counts = "; ".join(f"{name}: {text}" for name, text in steps.items())
            raise UnusableEvents(
                f"no events are left to unfold ({counts}). Check the selection, the branches and the energy."
            )
        if not weight > 0:
            raise UnusableEvents(
                f"{self.label}: the weights, less the backgrounds, do not sum to a positive number. "
                "Check the weight branch, and each background's normalisation: there may be too much."
            )
        if weight**2 / squared < min(FEWEST_EVENTS_PER_BIN, used / 10):
            cause = "A few weights dwarf the rest: check the weight branch, or cut those events."
            if self.background_share > 0.5:
                cause = f"Too much background, {self.background_share:.0%}, is subtracted: check each normalisation."
            raise UnusableEvents(
                f"{self.label}: {used} events count as only {weight**2 / squared:.1f}. {cause}"
            )


def _histograms_in(output: Mapping[str, Any]) -> dict[str, Any]:
    """Those that an overriding `process` put beside ours."""
    return {name: value for name, value in output.items() if isinstance(value, hist.Hist)}
