"""The checked description of one dataset: the `metadata` of its entry in datasets.json."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from taupovm.errors import InputError, suggest
from taupovm.inputs import expressions
from taupovm.processes.taus.channels import CHANNELS, Channel
from taupovm.processes.taus.constants import TAU_MASS

_RUNNER_KEYS = {"dataset", "filename", "treename", "entrystart", "entrystop", "fileuuid"}
# Keys that say the same thing in two ways, so that setting one overrides a default for the other.
_ALTERNATIVES = {"sqrt_s": "beams", "beams": "sqrt_s"}
_PARTICLES = {hadron.name for name in CHANNELS for hadron in Channel.named(name).hadrons}
_PARTICLES |= {f"gen_{name}" for name in _PARTICLES} | {"taup", "taum"}
_COMPONENTS = ("px", "py", "pz", "pt", "eta", "phi", "p", "theta", "E", "ipx", "ipy", "ipz", "vx", "vy", "vz")
_MAPPABLE = _PARTICLES | {f"{name}_{component}" for name in _PARTICLES for component in _COMPONENTS}
# No lepton collider is planned above this, in GeV; a larger number was meant in MeV.
_HIGHEST_ENERGY = 3500.0
_ROLES = {"mc": "simulation", "sim": "simulation", "bkg": "background"}


def _channel(name: str) -> str:
    return Channel.named(name).name


def _parsed(text: str) -> str:
    expressions.parse(text)
    return text


def _in_gev(value: Any) -> Any:
    match = re.fullmatch(r"\s*(-?\d+\.?\d*)\s*([gm])ev\s*", str(value).lower())
    return float(match[1]) / (1000 if match[2] == "m" else 1) if match else value


def _quantity(value: Any) -> float | str:
    """A number, even one in quotes or with its unit, or else an expression."""
    if isinstance(value, bool) or not (isinstance(value, str) or hasattr(value, "__float__")):
        raise ValueError(f"give a number or a branch, not {value!r}")
    try:
        number = float(_in_gev(value))
    except ValueError:
        return str(value)
    if not math.isfinite(number):
        raise ValueError(f"give a finite number, not {value!r}")
    return number


def _ascending(window: tuple[float, float]) -> tuple[float, float]:
    if window[0] >= window[1]:
        raise ValueError("give the lower end first")
    return window


def _units(value: Any) -> Any:
    return {"gev": "GeV", "mev": "MeV"}.get(str(value).strip().lower().partition("/c")[0], value)


def _role(value: Any) -> Any:
    return _ROLES.get(word := value.strip().lower(), word) if isinstance(value, str) else value


def _number_as_text(value: Any) -> Any:
    """A bare number is an expression too."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    if not math.isfinite(value):
        raise ValueError(f"give a finite number, not {value!r}")
    return str(value)


def _joined(value: Any, operator: str) -> Any:
    if isinstance(value, list | tuple) and value:
        return f" {operator} ".join(f"({part})" for part in value)
    return _number_as_text(value)


def _all_of(value: Any) -> Any:
    return "1" if value is True else _joined(value, "and")


def _any_of(value: Any) -> Any:
    return _joined(value, "or")


def _product(value: Any) -> Any:
    return _joined(value, "*")


Text = Annotated[str, Field(min_length=1), BeforeValidator(_number_as_text)]
Condition = Annotated[str, AfterValidator(_parsed), BeforeValidator(_all_of)]
ChannelName = Annotated[str, AfterValidator(_channel)]
Quantity = Annotated[float | str, PlainValidator(_quantity, json_schema_input_type=float | str)]
FourVector = tuple[Quantity, Quantity, Quantity, Quantity]
Window = Annotated[tuple[float, float], AfterValidator(_ascending)]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return values


class Beams(_Section):
    """Lab four-momenta (px, py, pz, E): numbers in GeV, or branches in the ntuple's units."""

    electron: FourVector
    positron: FourVector | None = None
    total: FourVector | None = None
    """The sum of the two beams, in place of the positron."""

    @pydantic.model_validator(mode="after")
    def _physical(self) -> Self:
        if (self.positron is None) == (self.total is None):
            raise ValueError("give the electron, and either the positron or the total of the two")
        for name in ("electron", "positron"):
            beam = _fixed(getattr(self, name))
            if beam and not (beam[3] > 0 and math.isclose(math.hypot(*beam[:3]), beam[3], rel_tol=0.01)):
                raise ValueError(f"the {name} {list(beam)} is no beam: give [px, py, pz, E], with E = |p|")
        return self

    @property
    def sqrt_s(self) -> float | None:
        """None where it changes from event to event."""
        total = _fixed(self.total)
        if (electron := _fixed(self.electron)) and (positron := _fixed(self.positron)):
            total = tuple(a + b for a, b in zip(electron, positron, strict=True))
        return math.sqrt(max(total[3] ** 2 - math.hypot(*total[:3]) ** 2, 0)) if total else None


def _fixed(vector: FourVector | None) -> tuple[float, ...] | None:
    fixed = tuple(value for value in vector or () if isinstance(value, float))
    return fixed if len(fixed) == 4 else None


class Flight(_Section):
    """Resolutions in mm, which turn on the fold likelihood from impact parameters and vertices."""

    impact_resolution: float = Field(gt=0)
    vertex_resolution: float | None = Field(default=None, gt=0)


class Collection(_Section):
    """Branches that hold a list of particles in each row."""

    momentum: Text | dict[str, Text]
    """A pattern such as `Track.{}`, an array branch, or an expression for each component."""
    charge: Text | None = None
    pdg: Text | None = None
    where: Condition | None = None
    impact: tuple[Text, Text, Text] | None = None
    veto: Annotated[str, AfterValidator(_parsed), BeforeValidator(_any_of)] | None = None
    """For tracks: true in the rows that also hold something else, such as a lepton."""


class IncomingBeams(Collection):
    """A generator record that begins with the electron and the positron."""

    optional: bool = False
    """Whether a file may lack these branches, as real data do."""


class Collections(_Section):
    """The lists from which the hadrons, and the truth of a simulation, are picked."""

    tracks: Collection | None = None
    pi0s: Collection | None = None
    photons: Collection | None = None
    truth: Collection | None = None
    beams: IncomingBeams | None = None

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        if self.tracks and not (self.tracks.charge or self.tracks.pdg):
            raise ValueError("tracks need `charge` or `pdg`")
        for name, record in (("truth", self.truth), ("beams", self.beams)):
            if record and not record.pdg:
                raise ValueError(f"{name} needs `pdg`")
        if any(other and other.veto for other in (self.pi0s, self.photons, self.truth, self.beams)):
            raise ValueError("only tracks take a `veto`")
        if self.pi0s and self.photons:
            raise ValueError("give pi0s or photons, not both")
        if (self.pi0s or self.photons) and not self.tracks:
            raise ValueError("pi0s and photons need tracks beside them")
        return self


class Metadata(_Section):
    """What the rows of a dataset mean. docs/input.md describes each key."""

    channel: ChannelName = "pi-pi"
    sqrt_s: Quantity | None = None
    beams: Beams | None = None
    role: Annotated[Literal["data", "simulation", "background"], BeforeValidator(_role)] = "data"
    units: Annotated[Literal["GeV", "MeV"], BeforeValidator(_units)] = "GeV"
    weight: Annotated[Text, BeforeValidator(_product)] | None = None
    tau_mass: Annotated[float, BeforeValidator(_in_gev)] | None = Field(default=None, gt=1.5, lt=2.0)

    branches: dict[str, Text] = Field(default_factory=dict)
    collections: Collections = Field(default_factory=Collections)
    charge: Text | None = None
    selection: Condition | None = None
    candidate: Condition | None = None
    flight: Flight | None = None
    columns: list[Text] = Field(default_factory=list)

    normalisation: float = Field(default=1.0, gt=0)
    normalisation_uncertainty: float = Field(default=0.0, ge=0)
    variation: Text | None = None
    true_channel: ChannelName | None = None
    true_charge: Text | None = None
    true_mass: Window | None = None
    true_cos_theta: Window | None = None
    generated_tree: Text | None = None
    generated_branches: dict[str, Text] = Field(default_factory=dict)
    event_number: tuple[Text, ...] = ()
    notes: Any = None

    alike_in_a_channel: ClassVar[tuple[str, ...]] = ("flight",)
    """The keys that change the folds, and so must agree between data, simulation and backgrounds."""

    _supplied_kinds: tuple[str, ...] | None = None
    """Set by the driver where other simulations supply some of the true decays."""

    @classmethod
    def parse(cls, mapping: "Mapping[str, Any] | Metadata", defaults: Mapping[str, Any] = {}) -> "Metadata":
        """Check a dataset's metadata, laid over a processor's defaults. A null takes a default away."""
        if isinstance(mapping, Metadata):
            return mapping
        if not isinstance(mapping, Mapping):
            raise InputError(f"metadata must be a mapping of keys to values, not {mapping!r}.")
        own = {key: value for key, value in mapping.items() if key not in _RUNNER_KEYS}
        try:
            return cls.model_validate(_overlay(own, defaults))
        except pydantic.ValidationError as error:
            raise InputError(" ".join(map(_sentence, error.errors()))) from None

    @property
    def process(self) -> Any:
        from taupovm.processes import process_named

        return process_named("taus")

    @property
    def passed_on(self) -> dict[str, Any]:
        """What `events.metadata` holds beside coffea's own keys."""
        return {}

    @property
    def nominal_sqrt_s(self) -> float | None:
        """The collision energy in GeV, unless it changes from event to event."""
        if self.beams is not None:
            return self.beams.sqrt_s
        return self.sqrt_s if isinstance(self.sqrt_s, float) else None

    @property
    def purpose(self) -> tuple[str, str, str, str | None]:
        """A file may serve several datasets only if they differ in this."""
        return self.channel, self.role, self.true_channel or self.channel, self.variation

    @property
    def branches_of_generated_tree(self) -> dict[str, str]:
        return _remap(self.generated_branches, self.branches)

    @property
    def threshold(self) -> float:
        return 2 * (self.tau_mass or TAU_MASS)

    @pydantic.field_validator("event_number", "columns", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_energy()
        self._check_role()
        for key, known in (("branches", self.columns), ("generated_branches", ["weight"])):
            for name in getattr(self, key).keys() - _MAPPABLE - set(known):
                raise ValueError(f"{key} cannot map {name!r}. {suggest(name, _MAPPABLE)}")
        if self.charge and self.collections.tracks:
            raise ValueError("give `charge` or the collection `tracks`, not both")
        if (self.generated_branches or self.event_number) and not self.generated_tree:
            raise ValueError("generated_branches and event_number need a generated_tree")
        return self

    def _check_energy(self) -> None:
        if self.sqrt_s is None and self.beams is None:
            raise ValueError(
                "no collision energy: give sqrt_s (or --sqrt-s) in GeV for momenta in the centre-of-mass "
                "frame, or beams for momenta in the lab"
            )
        if self.sqrt_s is not None and self.beams is not None:
            raise ValueError("give sqrt_s for centre-of-mass momenta or beams for lab momenta, not both")
        energy = self.nominal_sqrt_s
        if energy is not None and energy <= self.threshold:
            raise ValueError(
                f"the energy sqrt_s = {energy:g} GeV is below the tau pair threshold, {self.threshold:g} GeV"
            )
        if energy is not None and energy > _HIGHEST_ENERGY:
            raise ValueError(
                f"the energy sqrt_s = {energy:g} looks like MeV: give sqrt_s and beams in GeV "
                f"({energy / 1000:g}), whatever the ntuple's units"
            )

    def _check_role(self) -> None:
        if self.role != "simulation":
            for key in ("variation", "true_channel", "true_mass", "true_cos_theta", "generated_tree"):
                if getattr(self, key) is not None:
                    raise ValueError(f"{key} is for the role simulation, not {self.role}")
        if self.role != "background" and self.normalisation_uncertainty:
            raise ValueError(f"normalisation_uncertainty is for the role background, not {self.role}")
        if self.true_cos_theta and max(map(abs, self.true_cos_theta)) > 1:
            raise ValueError("true_cos_theta must lie between -1 and 1")


def _overlay(own: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    overridden = {other for key, other in _ALTERNATIVES.items() if own.get(key) is not None}
    merged = {key: value for key, value in defaults.items() if key not in overridden} | dict(own)
    for key in ("branches", "collections"):
        if isinstance(own.get(key), Mapping):
            merged[key] = _remap(own[key], defaults.get(key, {}))
    _keep_veto(merged.get("collections"), defaults.get("collections"))
    # A weight of null stays, since it says that the file's own weights are left out on purpose.
    dropped = {key for key in Metadata.model_fields if key != "weight" and merged.get(key) is None}
    return {key: value for key, value in merged.items() if key not in dropped}


def _keep_veto(collections: Any, defaults: Any) -> None:
    """Tracks that are described anew, say for a threshold, must not let the leptons in."""
    own, usual = (
        given.get("tracks") if isinstance(given, Mapping) else None for given in (collections, defaults)
    )
    if isinstance(own, Mapping) and isinstance(usual, Mapping) and "veto" in usual and "veto" not in own:
        collections["tracks"] = {**own, "veto": usual["veto"]}


def _remap(own: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """A particle that is mapped anew also loses what it inherited for its single components."""
    kept = {name: value for name, value in inherited.items() if name.rpartition("_")[0] not in own}
    return {name: value for name, value in (kept | dict(own)).items() if value is not None}


def _sentence(problem: Any) -> str:
    place = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        cause = "it is missing"
    else:
        cause = f"{problem['msg'][0].lower()}{problem['msg'][1:]}, not {problem['input']!r}"
    return f"{place + ': ' if place else ''}{cause.rstrip('.')}."
