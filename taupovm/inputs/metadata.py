"""The checked description of one dataset: the `metadata` of its entry in datasets.json."""

import difflib
import functools
import importlib
import math
import re
import sys
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, get_args

import pydantic
from pydantic import Field, PlainSerializer

from taupovm.errors import InputError, suggest
from taupovm.inputs.metadata_sections import Beams, Collections
from taupovm.inputs.metadata_values import Condition, Quantity, Role, Text, Units, Weight, Window

_RUNNER_KEYS = {"dataset", "filename", "treename", "entrystart", "entrystop", "fileuuid"}
# Keys that say the same thing in two ways, so that setting one overrides a default for the other.
_ALTERNATIVES = {"sqrt_s": "beams", "beams": "sqrt_s"}
# `weights` is this like `weight`, and `genWeight` is not.
_NEAR_MISS = 0.85
# Keys of our sections that users are likely to have for something else.
_PLAIN_WORDS = ("total", "truth")

LEPTON_COLLIDER_REACH = 3500.0  # In GeV. No lepton collider is planned above this.


class ByProcess(dict[str, Any]):
    """A processor's default for a key, such as `collections`, where each process needs its own.

    choices: by the name of the process. Used as a plain dict, it is the first of them.
    """

    def __init__(self, **choices: Mapping[str, Any] | None) -> None:
        usual = list(choices.values())[:1]
        super().__init__(*filter(None, usual))
        self.choices = choices

    def of(self, process: type) -> Mapping[str, Any]:
        names = [name for base in process.__mro__ if (name := getattr(base, "name", None))]
        for name in filter(self.choices.__contains__, names):
            return self if name == next(iter(self.choices)) else self.choices[name] or {}
        raise InputError(
            f"this processor reads the processes {', '.join(self.choices)}, and not {names[0]}. "
            "Choose one of them, or start from a draft: `taupovm inspect FILE --process NAME`."
        )


class Metadata(pydantic.BaseModel):
    """What the rows of a dataset mean. docs/reference/metadata.md is made from the keys' docstrings.

    These are the keys of every process. A process adds its own in a subclass, its `metadata_type`.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="allow", allow_inf_nan=False, defer_build=True)

    process: Annotated[Any, PlainSerializer(lambda process: process.name)]
    """The kind of pair: `taus`, `tops` or `ww`, or in Python a subclass of `Process`. The flag `--process`
    sets it for the datasets that do not.
    """
    channel: Text
    """The name under which datasets are fitted together and their result is reported."""
    sqrt_s: Quantity | None = None
    """The collision energy. For electrons and positrons it also says that the momenta are in the
    centre-of-mass frame, with the electron along +z. Give this or `beams`. A number is in GeV, and a branch
    in the ntuple's `units`.
    """
    beams: Beams | None = None
    """The four-momenta of the electron and the positron, if your momenta are in the lab. It takes the place
    of `sqrt_s`. Protons need `sqrt_s` instead.
    """
    role: Role = "data"
    """What the events are for. A simulation corrects the data for the detector, and a background is
    subtracted from them.
    """
    units: Units = "GeV"
    """The unit of the ntuple's momenta, energies and masses."""
    weight: Weight | None = None
    """The weight of each event. It may be negative and must be finite. A list means the product of its
    entries.
    """

    branches: dict[str, Text] = Field(default_factory=dict)
    """Your branches for each particle, as `{"pip": "piplus_{}"}`, or for one of its components, as
    `{"pip_px": "mom[1]"}`.
    """
    collections: Collections = Field(default_factory=Collections)
    """The lists from which the particles are picked, if a row holds lists of them."""
    selection: Condition | None = None
    """True for the rows to keep. Without it, all are kept."""
    candidate: Condition | None = None
    """True for just one row of each event, as `rank == 1`, if an event can have several rows."""
    columns: list[Text] = Field(default_factory=list)
    """Further branches to read for each event, for a fold likelihood of your own."""

    normalisation: float = Field(default=1.0, gt=0)
    """A factor on the weights. It scales a background to the data, and simulations to each other."""
    normalisation_uncertainty: float = Field(default=0.0, ge=0)
    """For a background: the relative error of its `normalisation`, as 0.1 for 10%."""
    variation: Text | None = None
    """For a simulation: a name that marks it as an alternative to the usual one. The shift of the result that
    it causes is a systematic error of that name.
    """
    true_channel: Text | None = None
    """For a simulation: the true decays of a sample that holds just one kind, if they are not those of its
    `channel`.
    """
    true_cos_theta: Window | None = None
    """For a simulation: the window of the cosine of the true production angle that the result refers to. Its
    ends must be bin edges. Top pairs do not take it.
    """
    generated_tree: Text | None = None
    """For a simulation: the name of a second tree in the same file, with a row for every generated event. It
    is needed if the main tree holds only the reconstructed ones.
    """
    generated_branches: dict[str, Text] = Field(default_factory=dict)
    """Replaces entries of `branches` in the `generated_tree`. Its entry `weight` replaces the weight there.
    """
    event_number: tuple[Text, ...] = ()
    """The branch, or the branches, that identify an event in both trees, if the true particles are only in
    the `generated_tree`.
    """
    notes: Any = None
    """Remarks for people. They have no effect."""

    mappable: ClassVar[frozenset[str] | None] = None
    """The names that `branches` may map; None for any."""
    alike_in_a_channel: ClassVar[tuple[str, ...]] = ()
    """The keys that change the folds, and so must agree between data, simulation and backgrounds."""
    for_simulations: ClassVar[tuple[str, ...]] = (
        "variation",
        "true_channel",
        "true_cos_theta",
        "generated_tree",
    )
    """The keys that no other role may have."""
    not_inherited: ClassVar[tuple[str, ...]] = ("notes",)
    """The keys that an entry does not take over from the metadata that its files store."""
    merged_by_entry: ClassVar[tuple[str, ...]] = ("branches", "collections")
    """The keys under which a dataset keeps those entries of a default that it does not give itself."""
    own_losses: ClassVar[tuple[str, ...]] = ()
    """The names in the cut flow of the cuts that the process makes as it picks its particles."""
    lost_rows: ClassVar[str] = "momenta not finite"
    """The name in the cut flow of the rows that hold no measured particle at all."""
    stand_in_energy: ClassVar[float | str] = "unknown"
    """A valid `sqrt_s`, for checking the other keys while the energy is not known."""
    needs_energy: ClassVar[bool] = False
    """Whether a dataset must give its collision energy."""
    highest_energy: ClassVar[float] = math.inf
    """In GeV. A larger number was meant in MeV."""
    pair_name: ClassVar[str] = "pair"
    """What messages call the pair."""

    _supplied_kinds: tuple[str, ...] | None = None
    """Set by the driver where other simulations supply some of the true decays."""

    @staticmethod
    def parse(mapping: "Mapping[str, Any] | Metadata", defaults: Mapping[str, Any] = {}) -> "Metadata":
        """Check a dataset's metadata, and give them as the `metadata_type` of their process.

        mapping: the dataset's own keys. A null takes a default away.
        defaults: a processor's, for the keys that the dataset leaves out.
        """
        if isinstance(mapping, Metadata):
            return mapping
        if not isinstance(mapping, Mapping):
            raise InputError(f"metadata must be a mapping of keys to values, not {mapping!r}.")
        process = process_of(mapping, defaults)
        kind: type[Metadata] = process.metadata_type
        own = {key: value for key, value in mapping.items() if key not in _RUNNER_KEYS}
        values = kind._overlay(own, _defaults_for(process, defaults)) | {"process": process}
        if kind.model_fields["channel"].is_required():
            values.setdefault("channel", process.name)
        for key in values:
            if key not in kind.model_fields and values[key] is not None:
                kind._refuse_if_meant_for_us(str(key), process.name)
        try:
            return kind.model_validate(values)
        except pydantic.ValidationError as error:
            raise InputError(" ".join(map(_sentence, error.errors()))) from None

    @property
    def passed_on(self) -> dict[str, Any]:
        """What `events.metadata` holds beside coffea's own keys: ours in plain values, and the user's as given."""
        ours = set(type(self).model_fields) - {"notes"}
        values = self.model_dump(mode="json", include=ours, exclude_none=True)
        nullable = {key: getattr(self, key) for key in ("weight", "notes") if key in self.model_fields_set}
        return values | nullable | (self.model_extra or {})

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
        """The `branches`, with the `generated_branches` laid over them."""
        return _remap(self.generated_branches, self.branches)

    @property
    def threshold(self) -> float:
        """The least collision energy, in GeV."""
        return 0.0

    @property
    def most_rows(self) -> int:
        """Of a chunk, where the rows hold such long lists that more would not fit in memory."""
        return sys.maxsize

    @property
    def serves_any_channel(self) -> bool:
        """Whether the reader sorts the rows into channels, so that one file may be listed for several."""
        return False

    @property
    def cuts(self) -> dict[str, str]:
        """The text of all that decides which rows and particles count, by its place in the metadata."""
        places = {"selection": self.selection, "candidate": self.candidate}
        for kind, collection in self.collections:
            if collection and kind != "beams" and (kind != "truth" or self.role == "simulation"):
                places |= {
                    f"{kind}.{key}": getattr(collection, key) for key in ("where", "veto", "pdg", "charge")
                }
        return {place: text for place, text in places.items() if text}

    @property
    def never_zero(self) -> dict[str, bool]:
        """The places in `cuts` of codes and charges that must be filled, and whether only for charged particles."""
        return {"truth.pdg": False}

    @classmethod
    def _overlay(cls, own: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
        overridden = {other for key, other in _ALTERNATIVES.items() if own.get(key) is not None}
        merged = {key: value for key, value in defaults.items() if key not in overridden} | dict(own)
        for key in cls.merged_by_entry:
            if isinstance(own.get(key), Mapping):
                merged[key] = _remap(own[key], defaults.get(key, {}))
        _keep_vetoes(merged.get("collections"), defaults.get("collections"))
        # A weight of null stays, since it says that the file's own weights are left out on purpose.
        dropped = {key for key in cls.model_fields if key != "weight" and merged.get(key) is None}
        return {key: value for key, value in merged.items() if key not in dropped}

    @classmethod
    def _refuse_if_meant_for_us(cls, key: str, process: str) -> None:
        """Other keys pass through, but one of these would be a setting that is silently ignored."""
        if owner := built_in_keys().get(key):
            raise InputError(f"the key {key!r} is for the process {owner}, not {process}. Leave it out.")
        if near := [name for name in cls.model_fields if _is_near_miss(key, name)]:
            raise InputError(
                f"unknown key {key!r}. Near matches: {', '.join(near)}. If it is your own, rename it."
            )
        if section := cls._section_with(key):
            raise InputError(f"the key {key!r} belongs under `{section}`. Move it there.")

    @classmethod
    def _section_with(cls, key: str) -> str | None:
        for name, field in cls.model_fields.items():
            kinds = get_args(field.annotation) or [field.annotation]
            if any(key in getattr(kind, "model_fields", ()) for kind in kinds) and key not in _PLAIN_WORDS:
                return name
        return "branches" if key in (cls.mappable or ()) else None

    @pydantic.field_validator("event_number", "columns", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_energy()
        self._check_role()
        for key, known in (("branches", self.columns), ("generated_branches", ["weight"])):
            for name in getattr(self, key).keys() - set(known):
                if self.mappable is not None and name not in self.mappable:
                    raise ValueError(f"{key} cannot map {name!r}. {suggest(name, self.mappable)}")
        if (self.generated_branches or self.event_number) and not self.generated_tree:
            raise ValueError("generated_branches and event_number need a generated_tree")
        return self

    def _check_energy(self) -> None:
        if self.needs_energy and self.sqrt_s is None and self.beams is None:
            raise ValueError(
                "no collision energy: give sqrt_s (or --sqrt-s) in GeV for momenta in the centre-of-mass "
                "frame, or beams for momenta in the lab"
            )
        if self.sqrt_s is not None and self.beams is not None:
            raise ValueError("give sqrt_s for centre-of-mass momenta or beams for lab momenta, not both")
        energy = self.nominal_sqrt_s
        if energy is not None and energy <= self.threshold:
            raise ValueError(
                f"the energy sqrt_s = {energy:g} GeV is below the {self.pair_name} threshold, "
                f"{self.threshold:g} GeV"
            )
        if energy is not None and energy > self.highest_energy:
            raise ValueError(
                f"the energy sqrt_s = {energy:g} looks like MeV: give sqrt_s and beams in GeV "
                f"({energy / 1000:g}), whatever the ntuple's units"
            )

    def _check_role(self) -> None:
        if self.role != "simulation":
            for key in self.for_simulations:
                if getattr(self, key) is not None:
                    raise ValueError(f"{key} is for the role simulation, not {self.role}")
        if self.role != "background" and self.normalisation_uncertainty:
            raise ValueError(f"normalisation_uncertainty is for the role background, not {self.role}")
        if self.true_cos_theta and max(map(abs, self.true_cos_theta)) > 1:
            raise ValueError("true_cos_theta must lie between -1 and 1")


def process_of(own: Mapping[str, Any], defaults: Mapping[str, Any] = {}) -> Any:
    """The subclass of `Process` that a dataset's `own` keys name, or else the `defaults`."""
    from taupovm import processes

    choice, usual = own.get("process"), defaults.get("process")
    # A process of the user's own is stored by its name, which only the default can resolve.
    if choice is None or choice == getattr(usual, "name", None):
        choice = usual
    try:
        return processes.process_named(processes.DEFAULT if choice is None else choice)
    except InputError as error:
        if choice is usual:
            raise
        raise InputError(
            f'{error} The key "process" chooses what taupovm reconstructs: if this is a label of your own, '
            'rename the key, as to "sample".'
        ) from None


def completed_entries(own: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Those keys of `own`, such as `collections`, whose entries join the default ones, with these added."""
    process = process_of(own, defaults)
    kind: type[Metadata] = process.metadata_type
    given = {key: own[key] for key in kind.merged_by_entry if isinstance(own.get(key), Mapping)}
    merged = kind._overlay(given, _defaults_for(process, defaults)) if given else {}
    return {key: merged[key] for key in given}


def _defaults_for(process: type, defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {key: own.of(process) if isinstance(own, ByProcess) else own for key, own in defaults.items()}


@functools.cache
def built_in_keys() -> dict[str, str]:
    """The keys of all built-in processes, each with the names of those that have it.

    Only their modules `metadata` are imported, so that a run loads no other process.
    """
    from taupovm import processes

    owners: dict[str, list[str]] = {}
    for name in processes.NAMES:
        members = vars(importlib.import_module(f"{processes.__name__}.{name}.metadata")).values()
        kinds = [own for own in members if isinstance(own, type) and issubclass(own, Metadata)]
        for key in {key for kind in kinds for key in kind.model_fields}:
            owners.setdefault(key, []).append(name)
    return {key: " or ".join(names) for key, names in owners.items()}


def _is_near_miss(key: str, ours: str) -> bool:
    typed, meant = (re.sub(r"[\W_]", "", word.lower()) for word in (key, ours))
    one_letter_off = len(typed) == len(meant) > 4 and sum(map(str.__ne__, typed, meant)) == 1
    is_alike = difflib.SequenceMatcher(None, typed, meant).ratio() >= _NEAR_MISS
    return is_alike or one_letter_off or sorted(typed) == sorted(meant)


def _keep_vetoes(collections: Any, defaults: Any) -> None:
    """A list that is described anew, say for a threshold, must not let in what its default keeps out."""
    if not (isinstance(collections, dict) and isinstance(defaults, Mapping)):
        return
    for name, usual in defaults.items():
        own = collections.get(name)
        if isinstance(own, Mapping) and isinstance(usual, Mapping) and "veto" in usual and "veto" not in own:
            collections[name] = {**own, "veto": usual["veto"]}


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
