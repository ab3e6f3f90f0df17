"""W pairs as the engine sees them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import mass_squared, on_shell, transform
from taupovm.processes.bosons import W_MASS
from taupovm.processes.protocol import Process, Reference
from taupovm.processes.ww.controls import CONTROLS, control_values
from taupovm.processes.ww.diagnosis import check_decays, diagnose
from taupovm.processes.ww.folds import STATUSES, WFolds, solve_folds, true_folds
from taupovm.processes.ww.kinematics import unpolarised_events
from taupovm.processes.ww.metadata import WMetadata
from taupovm.processes.ww.null import NULL_IN_WORDS, null_directions
from taupovm.processes.ww.reading import in_centre_of_mass, read_leptons, read_truth
from taupovm.spin.binning import Binning, Region
from taupovm.spin.spaces import QUTRITS
from taupovm.spin.states import State
from taupovm.unfolding.controls import Variable
from taupovm.unfolding.folds import Folds

# The state changes fastest in the peak, where the W+ follows the positron.
FINE_EDGES = (-1, -0.99, -0.97, -0.94, -0.9, -0.85, *(np.arange(-8, 2) / 10), 0.2, 0.4, 0.6, 0.8, 1)
# Width and radiation blur cos(theta) by more than the fine bins.
COARSE_EDGES = (-1, -0.95, -0.85, -0.7, -0.4, 0, 0.4, 0.7, 1)

_CONVENTIONS = (
    "k is the direction of the W+ and p that of the electron in the pair's rest frame, cos(theta) = p.k, "
    "n = p x k / sin(theta) and r = (p - k cos(theta)) / sin(theta). B and C are the expectations of the spin-1 "
    "operators n, r, k, nr, nk, rk, nn-rr and kk, each normalised to a mean square of 1. The first index of C is "
    "the W+. R is the normalised distribution of cos(theta)."
)
_NULL = (
    "The data cannot see the null, 11 directions of the state (taupovm null --process ww). One of them adds to R "
    "a term in cos(theta), and is not zero in the Standard Model. Each is held in the middle of the range that "
    "positivity leaves it, which is no measurement. The errors include that range, as the systematics `null`."
)


class WPairs(Process):
    name = "ww"
    space = QUTRITS
    statuses = STATUSES
    metadata_type = WMetadata
    metadata: WMetadata
    reference_size = 12.0
    """In units of the data's. Its noise then adds a few percent to the errors."""

    @property
    def w_mass(self) -> float:
        return self.metadata.w_mass or W_MASS

    @property
    def sqrt_s(self) -> float:
        assert self.metadata.nominal_sqrt_s is not None
        return self.metadata.nominal_sqrt_s

    def measure(self, columns: Columns) -> Rows:
        return read_leptons(columns, self.metadata)

    def truth(self, columns: Columns, measured: Rows | None) -> Rows:
        return read_truth(columns, self.metadata, measured)

    def as_visible(self, rows: Rows) -> Rows:
        return in_centre_of_mass(rows)

    def as_truth(self, rows: Rows) -> Rows:
        return in_centre_of_mass(rows.without_gaps())

    def check_truth(self, visible: Rows, truth: Rows) -> None:
        check_decays(visible, truth)

    def binning(self) -> Binning:
        return Binning.in_angle(COARSE_EDGES if self.metadata.role == "simulation" else FINE_EDGES)

    @property
    def regions(self) -> Sequence[Region]:
        return [(-0.4, 0.4), (-1.0, 1.0)]

    def solve(self, visible: Rows) -> WFolds:
        return solve_folds(visible, self.sqrt_s, self.w_mass)

    def true_folds(self, truth: Rows) -> WFolds:
        return true_folds(truth)

    def pair_masses(self, truth: Rows) -> FloatArray:
        pair = np.add(truth.momenta["wp"], truth.momenta["wm"], dtype=float)
        return np.asarray(np.sqrt(mass_squared(pair).clip(min=0)))

    @property
    def most_folds(self) -> int:
        return 2

    @property
    def estimator(self) -> str:
        return "linear"

    def null(self, binning: Binning) -> FloatArray:
        return null_directions(binning.edges, self.sqrt_s / (2 * self.w_mass))

    def guide(self, binning: Binning) -> State:
        # The Standard Model decides how narrow the null's range is, and nothing that is measured.
        from taupovm.processes.ww.models.production import Production
        from taupovm.processes.ww.models.theory import TreeLevel

        return Production(TreeLevel(), self.sqrt_s, self.w_mass).state(binning.edges)

    def reference(self, flat: State, tallies: Mapping[str, FloatArray]) -> Reference:
        shares = flat.y[:, 0].clip(min=0)
        make = partial(unpolarised_events, flat.edges, shares, self.sqrt_s, self.w_mass)
        return Reference({"sqrt_s": self.sqrt_s, "w_mass": self.w_mass}, make, self.reference_size)

    @property
    def controls(self) -> Sequence[Variable]:
        return CONTROLS

    def control_values(self, visible: Rows, folds: Folds) -> FloatArray:
        assert isinstance(folds, WFolds)
        return control_values(visible, folds)

    def mistakes(self, visible: Rows) -> Iterator[str]:
        return diagnose(visible, self.sqrt_s, self.w_mass)

    def binning_bias(self, binning: Binning) -> float:
        """From how much the state varies within each bin. A simulation has that variation, and leaves none."""
        if self.metadata.role == "simulation":
            return 0.0
        halves = self.guide(
            Binning.in_angle(np.union1d(binning.edges, binning.edges[:-1] + binning.volumes / 2))
        ).y
        variation = (
            np.square(halves[::2] - halves[1::2]) @ (1 / self.duals) / (halves[::2] + halves[1::2])[:, 0]
        )
        # Scaled to equal the median error where the bias adds about a quarter to the chi2; see docs/ww.md.
        return float(0.35 * np.sqrt(variation @ -np.diff(np.arccos(binning.edges))))

    @property
    def masses(self) -> dict[str, float]:
        return {"w_mass": self.w_mass}

    @property
    def about(self) -> dict[str, str]:
        words = {"pairs": "W pairs", "reaction": "E+ E- --> W+ W-", "hidden pairs": "radiative pairs"}
        return words | {"conventions": _CONVENTIONS, "null": _NULL, "null directions": NULL_IN_WORDS}

    def describe_folds(self, visible: Rows, folds: Folds) -> dict[str, FloatArray]:
        assert isinstance(folds, WFolds)
        energy = np.full_like(folds.coordinates, self.sqrt_s / 2)
        momentum = folds.direction * np.sqrt(self.sqrt_s**2 / 4 - self.w_mass**2)
        bosons = {"w_plus": (momentum, energy), "w_minus": (-momentum, energy)}
        return {
            name: np.array([_in_lab(visible, four) for four in np.concatenate(parts, axis=1)])
            for name, parts in bosons.items()
        }

    def describe_events(self, visible: Rows) -> dict[str, FloatArray]:
        leptons = {name: _in_lab(visible, on_shell(own, 0.0)) for name, own in visible.momenta.items()}
        return dict(visible.columns) | leptons


def _in_lab(visible: Rows, four: FloatArray) -> FloatArray:
    to_lab = None if visible.frame is None else visible.frame.to_lab
    return four if to_lab is None else transform(to_lab, four)


PROCESS = WPairs
