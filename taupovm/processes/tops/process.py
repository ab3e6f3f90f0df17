"""Dileptonic top pairs as the engine sees them."""

from collections.abc import Iterator, Sequence

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns
from taupovm.processes.protocol import Process
from taupovm.processes.tops import diagnosis
from taupovm.processes.tops.controls import CONTROLS, control_values
from taupovm.processes.tops.folds import (
    STATUSES,
    TopFolds,
    neutrinos_of,
    solve_folds,
    true_folds,
    true_rapidity,
)
from taupovm.processes.tops.metadata import JETS, LEPTONS, TopMetadata
from taupovm.processes.tops.reading import read_measured, read_truth
from taupovm.processes.tops.smooth import Smooth, smooth_for
from taupovm.spin.binning import Axis, Binning, Range, Region
from taupovm.unfolding.controls import Variable
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.requests import Functions

# The thinnest of these bins holds 2% of the pairs at the LHC, so that 10 000 events are enough.
_MASS_EDGES, _ANGLE_EDGES = (380, 400, 450, 500, 600), (0, 0.4, 0.75, 1)
_CONVENTIONS = (
    "k is the direction of the top in the pair's rest frame, p is that of the beam with cos(theta) = p.k >= 0, "
    "n = p x k / sin(theta) and r = (p - k cos(theta)) / sin(theta). Both spins refer to these axes, and the "
    "first index of C is the top. D = tr C / 3 is -1 for a singlet. R is the share of the pairs in a bin of mass, "
    "per unit of cos(theta)."
)
_SIGNS = "ATLAS and CMS quote the same D, and with the axes of arXiv:1508.05271 minus this C."
_SMOOTHNESS = "The state is taken to differ from the simulation's smoothly in mass, angle and rapidity."
_ALL_RAPIDITIES = (
    " It is extrapolated to pairs beyond the detector's reach, which can shift D by 0.02. To leave those out, give "
    'the simulation "true_rapidity": [0, 1.5].'
)


class Tops(Process):
    name = "tops"
    statuses = STATUSES
    most_misses = 3e-3  # Even widths of 0.1 MeV leave 0.12% without a solution.
    advice = (
        "The natural widths of the top and the W need a simulation too. Its tops must have the data's mass, and its "
        "jets the data's energy scale."
    )
    metadata_type = TopMetadata
    metadata: TopMetadata

    def measure(self, columns: Columns) -> Rows:
        return read_measured(columns, self.metadata)

    def truth(self, columns: Columns, measured: Rows | None) -> Rows:
        rows = read_truth(columns, self.metadata, measured)
        if measured is None:
            diagnosis.check_truth(None, rows, self.metadata)
        return rows

    def check_truth(self, visible: Rows, truth: Rows) -> None:
        diagnosis.check_truth(visible, truth, self.metadata)

    def binning(self) -> Binning:
        mass = Axis("mass", np.array([self.metadata.threshold, self._sqrt_s]), "mass", per_unit=False)
        return Binning(mass.cut(_MASS_EDGES), Axis("cos_theta", np.array(_ANGLE_EDGES), "cos(theta)"))

    def solve(self, visible: Rows) -> TopFolds:
        return solve_folds(visible, self.metadata.top_mass, self.metadata.w_mass, self.production)

    def true_folds(self, truth: Rows) -> Folds:
        return true_folds(truth)

    @property
    def regions(self) -> Sequence[Region]:
        return [{"mass": (0, 400)}, {"mass": (0, np.inf)}]

    @property
    def production(self) -> Smooth:
        return smooth_for(self.metadata.top_mass, self._sqrt_s)

    @property
    def functions(self) -> Functions:
        return self.production.functions

    @property
    def windows(self) -> dict[str, Range]:
        return {"true_rapidity": self.metadata.true_rapidity} if self.metadata.true_rapidity else {}

    def in_windows(self, truth: Rows) -> BoolArray | None:
        if self.metadata.true_rapidity is None:
            return None
        (low, high), rapidity = self.metadata.true_rapidity, true_rapidity(truth)
        return (low <= rapidity) & (rapidity <= high)

    @property
    def controls(self) -> Sequence[Variable]:
        return CONTROLS

    def control_values(self, visible: Rows, folds: Folds) -> FloatArray:
        return control_values(visible, folds)

    def mistakes(self, visible: Rows) -> Iterator[str]:
        return diagnosis.visible_mistakes(visible, self.metadata)

    def tracks(self, visible: Rows) -> Sequence[FloatArray]:
        return [visible.momenta[name] for name in LEPTONS]

    def binning_bias(self, binning: Binning) -> float:
        if self.metadata.role == "simulation":
            return 0.0
        beta2 = 1 - (self.metadata.threshold / binning["mass"].edges) ** 2
        # Roughly the largest shift of a Standard Model coefficient between coarse bins and the default ones.
        return float(0.03 * max(np.diff(beta2).max(), np.diff(binning.edges).max()) ** 2)

    @property
    def masses(self) -> dict[str, float]:
        return {"top_mass": self.metadata.top_mass, "w_mass": self.metadata.w_mass}

    @property
    def about(self) -> dict[str, str]:
        words = {"pairs": "top pairs", "reaction": "P P --> TOP TOPBAR", "conventions": _CONVENTIONS}
        words["signs"] = _SIGNS
        if self.metadata.role == "simulation":
            words["assumptions"] = _SMOOTHNESS + _ALL_RAPIDITIES * (self.metadata.true_rapidity is None)
        return words

    def describe_folds(self, visible: Rows, folds: Folds) -> dict[str, FloatArray]:
        assert isinstance(folds, TopFolds)
        neutrinos = neutrinos_of(visible, folds)
        tops = {"t": folds.tops[:, 0], "tbar": folds.tops[:, 1], "rapidity": folds.coordinates[:, 2]}
        return tops | {
            "nu": neutrinos[:, 0],
            "nubar": neutrinos[:, 1],
            "swapped": folds.swapped.astype(float),
        }

    def describe_events(self, visible: Rows) -> dict[str, FloatArray]:
        met_px, met_py = visible.momenta["met"]
        particles = {name: visible.momenta[name] for name in (*LEPTONS, *JETS)}
        return dict(visible.columns) | particles | {"met_px": met_px, "met_py": met_py}

    @property
    def _sqrt_s(self) -> float:
        assert self.metadata.nominal_sqrt_s is not None
        return self.metadata.nominal_sqrt_s


PROCESS = Tops
