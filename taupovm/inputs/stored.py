"""The metadata that a file keeps beside its tree, and how they bear on its entry in a fileset."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs import expressions
from taupovm.inputs.metadata import Metadata, built_in_keys, process_of
from taupovm.inputs.ntuple import METADATA_KEY

Record = tuple[str, dict[str, Any]]
"""A file's path, and metadata that it stores."""

SAME_ENERGY = 1e-3
_FRAME = ("sqrt_s", "beams")
_FACTS = (*_FRAME, "process", "channel", "units", "weight", "role")


def stored_cycles(file: Any) -> list[dict[str, Any]]:
    """hadd keeps the entry of each part as a cycle. Other programs' objects of that name are passed over."""
    kinds = file.classnames(recursive=False, filter_name=METADATA_KEY)
    texts = [str(file[key]) for key, kind in kinds.items() if kind in ("TObjString", "string")]
    cycles = []
    for text in dict.fromkeys(texts):
        try:
            stored = json.loads(text)
        except ValueError:
            continue
        # Many programs have a key `process`, so it alone does not make the entry ours.
        if isinstance(stored, dict) and (stored.keys() - {"process"}) & built_in_keys().keys():
            cycles.append(stored)
    return cycles


def stored_metadata(file: Any) -> dict[str, Any]:
    """The entry that a file keeps beside its tree. A merged file's parts must agree."""
    cycles = stored_cycles(file)
    for key in sorted({key for cycle in cycles for key in cycle} - {"notes"}):
        for other in cycles[1:]:
            if not _agree(key, cycles[0], other):
                raise InputError(
                    f"{file.file_path} was merged from files with different metadata: {key} is "
                    f"{_shown(cycles[0], key)} in one and {_shown(other, key)} in another. "
                    "Name those files instead, or merge only files that are alike."
                )
    return cycles[0] if cycles else {}


def our_records(path: str, file: Any, process: Any) -> list[Record]:
    """The cycles that are valid metadata. Where an entry describes the file, the others can be passed over."""
    return [(path, cycle) for cycle in stored_cycles(file) if _facts(cycle, process)]


def completed(
    own: Mapping[str, Any], defaults: Mapping[str, Any], records: Sequence[Record]
) -> dict[str, Any]:
    """An entry, with what its files store under the keys that neither it nor the defaults give."""
    said = {**defaults, **own}
    process = process_of(own, {**(records[0][1] if records else {}), **defaults})
    settled = {*said, *process.metadata_type.not_inherited} - set(_FRAME)
    if any(said.get(key) is not None for key in _FRAME):
        settled |= set(_FRAME)
    inherited: dict[str, Any] = {}
    for key in sorted({key for _, stored in records for key in stored} - settled):
        (first_path, first), *others = records
        for path, other in others:
            if not _agree(key, first, other):
                where = f"another part of {path}" if path == first_path else path
                raise InputError(
                    f"{key} is stored as {_shown(first, key)} in {first_path} and as {_shown(other, key)} in "
                    f"{where}. Give unlike files a dataset each, or state {key} in the metadata."
                )
        if key in first:
            inherited[key] = first[key]
    if inherited.get("channel") == said.get("true_channel"):  # Feed-across is listed under another channel.
        inherited.pop("channel", None)
    if (inherited | said).get("role") != "simulation":
        inherited = {key: value for key, value in inherited.items() if not _is_for_simulation(key)}
    return inherited | {key: value for key, value in own.items() if value is not None or key not in inherited}


def contradictions(metadata: Metadata, records: Iterable[Record]) -> tuple[str, ...]:
    """A sentence for each fact about the events on which a file and its dataset differ."""
    found: dict[str, str] = {}
    given = metadata.model_dump(mode="json", include=set(_FACTS), exclude_none=True)
    for path, stored in records:
        for key in _contradicted(metadata, stored):
            mine = next(name for name in _FRAME if name in given) if key in _FRAME else key
            found.setdefault(
                key,
                f"{path} stores {key} = {_shown(stored, key)}, but is listed with {mine} = "
                f"{_shown(given, mine)}. Give the file's value, or leave the key out.",
            )
    return tuple(found.values())


def _contradicted(metadata: Metadata, stored: Mapping[str, Any]) -> Iterator[str]:
    facts = _facts(stored, metadata.process)
    assert facts is not None
    any_channel = metadata.role == "background" or metadata.serves_any_channel
    agreement = {
        "process": facts.process.name == metadata.process.name,
        "role": metadata.role != "data" or facts.role == "data",
        "channel": any_channel or facts.channel in (metadata.channel, metadata.true_channel),
        "units": facts.units == metadata.units,
        "weight": metadata.variation or _branches(facts.weight) <= _branches(metadata.weight),
        **dict.fromkeys(_FRAME, _same_frame(facts, metadata)),
    }
    return (key for key, agrees in agreement.items() if stored.get(key) is not None and not agrees)


def _facts(stored: Mapping[str, Any], process: Any = None) -> Metadata | None:
    """`process` is the dataset's. It stands in where the file names none, or one that is not built in."""
    if stored.keys() - {*built_in_keys(), *(process.metadata_type.model_fields if process else ())}:
        return None
    try:
        facts = {key: stored[key] for key in _FACTS if key in stored}
        energy = process_of(facts, {"process": process}).metadata_type.stand_in_energy
        return Metadata.parse(facts, {"sqrt_s": energy, "process": process})
    except InputError:
        return None


def _is_for_simulation(key: str) -> bool:
    return key.startswith(("true_", "generated_")) or key in ("variation", "event_number")


def _branches(text: str | None) -> set[str]:
    names = expressions.branches_in(text) if text else ()
    return {str(text)} if names is None else set(names)


def _agree(key: str, one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    if key in _FACTS and (first := _facts(one)) and (second := _facts(other)):
        return _same_frame(first, second) if key in _FRAME else getattr(first, key) == getattr(second, key)
    return one.get(key) == other.get(key)


def _shown(stored: Mapping[str, Any], key: str) -> str:
    return json.dumps(stored.get(key), ensure_ascii=False)


def _same_frame(stored: Metadata, other: Metadata) -> bool:
    first, second = _electron_and_total(stored), _electron_and_total(other)
    if first is not None and second is not None:
        return bool(np.abs(first - second).max() <= SAME_ENERGY * first[1, 3])
    if stored.beams is None and other.beams is None:  # A branch of energies may refine a stored number.
        return second is None
    return stored.beams == other.beams


def _electron_and_total(metadata: Metadata) -> Any:
    """Their four-momenta, or None where they come from branches."""
    beams, energy = metadata.beams, metadata.nominal_sqrt_s
    if energy is None or (beams and any(isinstance(value, str) for value in beams.electron)):
        return None
    if beams is None:
        return energy * np.array([[0, 0, 0.5, 0.5], [0, 0, 0, 1]])
    electron = np.array(beams.electron)
    return np.array([electron, beams.total or electron + np.array(beams.positron)])
