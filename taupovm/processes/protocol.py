"""What a process tells the engine. docs/contributing.md walks through one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Batch, Rows
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.reader import Reader
from taupovm.spin.binning import Binning, Range, Region
from taupovm.spin.spaces import QUBITS, SpinSpace
from taupovm.spin.states import State
from taupovm.unfolding.controls import Variable
from taupovm.unfolding.folds import Folds, Status
from taupovm.unfolding.requests import Functions, Production


class Reference(NamedTuple):
    """Unpolarised events behind a perfect detector, which stand in for a simulation."""

    metadata: Mapping[str, Any]
    """As for a dataset of the role `simulation`."""
    make: Callable[[int, int], Mapping[str, FloatArray]]
    """From a number of events and a seed to their columns, with the truth."""
    size: float = 8.0
    """In units of the data's effective number of events."""


class Process(ABC):
    """A kind of pair and its decays. An instance serves one dataset.

    A subclass must name itself, read its particles, and give its bins and its folds. All else has a default.

    metadata: of the dataset, as an instance of `metadata_type`.
    options: those of the processor's arguments that were given, such as `tau_mass`.
    """

    name: ClassVar[str]
    """The name by which metadata and results call the process."""
    space: ClassVar[SpinSpace] = QUBITS
    """The spin space of the pair: `QUBITS` or `QUTRITS`."""
    statuses: ClassVar[tuple[Status, ...]] = (
        Status("solved"),
        Status("no solution", used=False, exact=False),
    )
    """`Folds.status` is an index into these."""
    most_misses: ClassVar[float] = 1e-3
    """The share of perfect events that may have a status that is not `exact`, as by rounding."""
    advice: ClassVar[str] = ""
    """A sentence on what else to check if the events do not look as the folds or the simulation expect."""
    metadata_type: ClassVar[type[Metadata]] = Metadata
    """A subclass adds the process's own keys."""
    option_names: ClassVar[tuple[str, ...]] = ()
    """The processor's arguments that it understands."""
    true_kinds: ClassVar[tuple[str, ...]] = ()
    """The channels that a simulated event may truly be of, if not only its dataset's."""

    def __init__(self, metadata: Metadata, **options: Any) -> None:
        for name in options.keys() - set(self.option_names):
            raise InputError(f"`{name}` means nothing for the process {self.name}. Leave it out.")
        self.metadata, self.options = metadata, options

    # What every process gives.

    @abstractmethod
    def measure(self, columns: Columns) -> Rows:
        """The measured particles of every row in `columns`, whether it is selected or not.

        `columns.number(name)` and `momentum_of(columns, name)` read them by the metadata's `branches`.
        """

    @abstractmethod
    def binning(self) -> Binning:
        """The default bins. The user's own edges keep the ends of each axis."""

    @abstractmethod
    def solve(self, visible: Any) -> Folds:
        """The folds of some `visible` events, which may be none."""

    def truth(self, columns: Columns, measured: Rows | None) -> Rows:
        """The true particles of every row in `columns`, NaN where there are none. Only a simulation needs it.

        measured: what `measure` gave for these rows; None for those of a generated tree.
        """
        raise InputError(f"the process {self.name} knows no truth, so it cannot use a simulation.")

    def true_folds(self, truth: Any) -> Folds:
        """The one fold that happened in each of the simulated events in `truth`. Only a simulation needs it."""
        raise InputError(f"the process {self.name} knows no truth, so it cannot use a simulation.")

    # Reading.

    def read(self, events: Any, derived: Mapping[str, Any]) -> Batch:
        """The selected events of a chunk, with their weights, their truth and the count of the lost rows.

        events: a chunk of coffea's, an awkward array of records, or a dict of arrays.
        derived: further columns, which are looked up before the events' own.
        """
        return Reader(self).read(events, derived)

    def as_visible(self, rows: Rows) -> Any:
        """What `solve` receives for the selected `rows`: anything with a length, `take` and `momenta`."""
        return rows

    def as_truth(self, rows: Rows) -> Any:
        """What `true_folds` receives for true `rows`. Those without truth count for nothing, and hold stand-ins."""
        return rows.without_gaps()

    def check_truth(self, visible: Any, truth: Any) -> None:
        """Raise an `InputError` if the `truth` cannot be that of these `visible` events."""
        return None

    # The shape of the problem.

    @property
    def regions(self) -> Sequence[Region]:
        """Those that every result has, after the user's, if its bins have their edges."""
        return ()

    @property
    def most_folds(self) -> int:
        """Of an event. It sizes the blocks and chunks; two folds of spin 1/2 get the fast kernels."""
        return 8

    @property
    def duals(self) -> FloatArray:
        """One over the mean square of each `h` over unpolarised decays. Change it for analysers that are short."""
        return self.space.duals

    @property
    def production(self) -> Production | None:
        """A smooth rate for the fixed point, in place of one that is constant within each bin."""
        return None

    @property
    def functions(self) -> Functions | None:
        """Smooth functions of the coordinates by which a simulation is reweighted, in place of the bins.

        Sums run in single precision, so they should be roughly orthogonal over the events.
        """
        return None

    @property
    def estimator(self) -> str:
        """The default without a simulation: `moments`, or `linear` against the `reference`."""
        return "moments"

    @property
    def dilution(self) -> float:
        """Roughly the share of the spin that widths and a detector wash out. It only tunes the score's errors."""
        return 0.5

    def null(self, binning: Binning) -> FloatArray | None:
        """Directions (dimension, bins, components) that are invisible in this `binning`; None to have them found."""
        return None

    def guide(self, binning: Binning) -> State | None:
        """A state like the one expected in this `binning`, if the null is to be limited by positivity.

        It only chooses which probabilities are tested: the limits hold for any true state, and are narrow for one
        like it. With None the null is held at zero.
        """
        return None

    def reference(self, flat: State, tallies: Mapping[str, FloatArray]) -> Reference | None:
        """For the linear estimator, given the data's `flat` average and their summed `tallies`."""
        return None

    def tallies(self, visible: Any, weight: FloatArray | None) -> dict[str, FloatArray]:
        """Any sums over `visible` events of this `weight` that the `reference` should be shaped by."""
        return {}

    # A simulation's windows.

    @property
    def windows(self) -> dict[str, Range]:
        """The ranges of true quantities that the result refers to, by name, beside `true_cos_theta`."""
        return {}

    def in_windows(self, truth: Any) -> BoolArray | None:
        """Which events of `truth` lie in the `windows`; None for all."""
        return None

    def pair_masses(self, truth: Any) -> FloatArray | None:
        """Of the events in `truth`, if radiation spreads them and neither bins nor `functions` follow that.

        The state's unknown change with them gives two systematics, named after `about["hidden pairs"]`.
        """
        return None

    # Checks.

    @property
    def controls(self) -> Sequence[Variable]:
        """The visible distributions of the goodness of fit."""
        return ()

    def control_values(self, visible: Any, folds: Folds) -> FloatArray:
        """(controls, events), each from -1 to 1, for `visible` events and their `folds`."""
        return np.empty((0, len(visible)))

    def mistakes(self, visible: Any) -> Iterator[str]:
        """What a dataset's first `visible` events say is wrong with its metadata, each with its cure."""
        return iter(())

    def tracks(self, visible: Any) -> Sequence[FloatArray]:
        """Momenta (3, events) by which one of the `visible` events is recognised if it is listed twice."""
        numbers = np.vstack(
            [v.reshape(math.prod(v.shape[:-1]), len(visible)) for v in visible.momenta.values()]
        )
        # The first numbers fill up the last three, since zeros would make many events look alike.
        return [numbers.take(range(i, i + 3), axis=0, mode="wrap") for i in range(0, len(numbers), 3)]

    def energies(self, visible: Any) -> float | FloatArray:
        """The collision energy in GeV of all `visible` events, or of each."""
        return self.metadata.nominal_sqrt_s or 0.0

    def binning_bias(self, binning: Binning) -> float:
        """The largest bias of a coefficient from taking the state as constant within these bins, if known.

        binning: that of the run.
        """
        return 0.0

    # Words and numbers for the user.

    @property
    def masses(self) -> dict[str, float]:
        """Those that the folds assume, in GeV, by their metadata keys."""
        return {}

    @property
    def about(self) -> dict[str, str]:
        """Sentences that travel with the result: the `pairs` in words, HEPData's `reaction`, the `conventions`,
        the `signs` of other authors, the `assumptions`, and a note on a given `null`. A simulation's win."""
        return {}

    def describe_folds(self, visible: Any, folds: Folds) -> dict[str, FloatArray]:
        """Further fields for `find_folds`, for `visible` events and their `folds`.

        Each is (folds, events), or (folds, 3 or 4, events) for a vector.
        """
        return {}

    def describe_events(self, visible: Any) -> dict[str, FloatArray]:
        """The same for the `visible` events themselves: each (events,), or (3 or 4, events)."""
        return {}
