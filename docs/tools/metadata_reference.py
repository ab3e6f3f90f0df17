"""Make docs/reference/metadata.md from the metadata's models and the docstrings of their keys."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, get_args

from attributes import declared_in
from prose import table
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from taupovm import processes
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_sections import Collection, Section
from taupovm.processes.bosons import W_MASS
from taupovm.processes.taus.channels import DECAYS, Side
from taupovm.processes.taus.constants import TAU_MASS

TITLES = {"taus": "tau pairs", "tops": "top pairs", "ww": "W pairs"}

# By the annotation as the source spells it, since its aliases say more than the types that they stand for.
TYPES = {
    "Annotated[Any, PlainSerializer(lambda process: process.name)]": "text",
    "Annotated[Window, BeforeValidator(_of_size)]": "`[low, high]`, or a number",
    "Any": "anything",
    "ChannelName": "text",
    "Condition": "condition",
    "FourVector": "`[px, py, pz, E]`, each a number or a branch",
    "Mass": "number in GeV",
    "Quantity": "number or branch",
    "Role": "`data`, `simulation` or `background`",
    "Text": "text",
    "Text | dict[str, Text]": "text, or a table of texts",
    "Text | tuple[Text, Text, Text]": "text, or a list of three",
    "TrueChannelName": "text",
    "Units": "`GeV` or `MeV`",
    "Veto": "condition",
    "Weight": "number or branch, or a list of them",
    "Window": "`[low, high]`",
    "bool": "`true` or `false`",
    "dict[str, Text]": "table of texts",
    "float": "number",
    "int": "whole number",
    "list[Text]": "text, or a list of texts",
    "tuple[Text, ...]": "text, or a list of texts",
    "tuple[Text, Text, Text]": "list of three texts",
}
LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
# What stands in for a key whose model has no default for it.
IMPLIED = {
    "process": f"`{processes.DEFAULT}`",
    "channel": "the name of the process",
    "weight": "`1`",
    "tau_mass": f"`{TAU_MASS}`",
    "w_mass": f"`{W_MASS}`",
}

LEPTONS = {"lp lm": "The measured positive and negative lepton."}
TRUE_LEPTONS = {"gen_lp gen_lm": "In a simulation: the true leptons."}
PARTICLES = {
    "taus": {
        "taup taum": "In a simulation: the true tau+ and tau-, just before they decay.",
        "gen_nup gen_num": "In a simulation: either true neutrino of a decay to a lepton.",
    },
    "tops": {
        **LEPTONS,
        "b bbar": "The two measured b jets, with an energy or a mass.",
        "met": "The missing transverse momentum.",
        "t tbar": "In a simulation: the true top and antitop, with an energy or a mass.",
        **TRUE_LEPTONS,
    },
    "ww": {**LEPTONS, "wp wm": "In a simulation: the true W+ and W-.", **TRUE_LEPTONS},
}

INTRODUCTION = """\
# Metadata

The `metadata` of a dataset tell taupovm what the rows of its files mean. This page lists every key, for
looking up. To write your first `datasets.json`, follow [Reading your ntuple](../input.md) instead.

- A *table* is a JSON object, in braces. A *section* is a table with the keys that are listed for it below.
- A *condition* is an [expression](../files.md#expressions) that is true or false, as `nMuon == 0`. A list of
  conditions means all of them. An expression may also stand wherever a key asks for a branch.
- A key with an empty default may be left out.
- A dot means "inside": `jets.btag` is the key `btag` of the list `jets`.
- Capitals do not matter in a channel, a role or a unit. An energy, or the mass of the tau, top or W, may carry
  its unit, as `"10580 MeV"`.
- The defaults are taupovm's own. A processor, or the
  [metadata that a file stores](../files.md#metadata-stored-in-a-file), may supply others."""


class Key(NamedTuple):
    path: tuple[str, ...]
    kind: str
    default: str
    meaning: str


def page() -> str:
    shared = list(keys_of(Metadata))
    parts = [INTRODUCTION, "## Keys of every process", *_tables(shared, "every process")]
    parts += ["### Keys of each list of particles", _key_table(keys_of(Collection))]
    for name in processes.NAMES:
        title, model = TITLES[name], processes.process_named(name).metadata_type
        parts += [
            f"## {title[0].upper()}{title[1:]}",
            f"The process `{name}` has these keys beside the [shared ones](#keys-of-every-process).",
            *_tables([key for key in keys_of(model) if key not in shared], title),
            f"### Particles of {title}",
            *_particles(name),
        ]
    return "\n\n".join(parts) + "\n"


def keys_of(model: type[BaseModel], above: tuple[str, ...] = ()) -> Iterator[Key]:
    """With those of its sections. The keys that all lists of particles share are not repeated for each."""
    for name, field in model.model_fields.items():
        if above and issubclass(model, Collection) and name in Collection.model_fields:
            continue
        declared = [own[name] for base in model.__mro__ if name in (own := declared_in(base))]
        meaning = next((own.docstring for own in declared if own.docstring), "")
        path, section = (*above, name), _section_in(field)
        kind = _section_type(section) if section else _plain_type(declared[0].annotation, field)
        yield Key(path, kind, _default(name, field), meaning)
        if section:
            yield from keys_of(section, path)


def _section_in(field: FieldInfo) -> type[Section] | None:
    kinds = (field.annotation, *get_args(field.annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)), None)


def _section_type(section: type[Section]) -> str:
    is_list = issubclass(section, Collection)
    return "[list of particles](#keys-of-each-list-of-particles)" if is_list else "section"


def _plain_type(annotation: str, field: FieldInfo) -> str:
    limits = [
        f"{words} {getattr(rule, limit):g}"
        for rule in field.metadata
        for limit, words in LIMITS.items()
        if hasattr(rule, limit)
    ]
    kind = TYPES[annotation.removesuffix(" | None")]
    return f"{kind}, {' and '.join(limits)}" if limits else kind


def _default(name: str, field: FieldInfo) -> str:
    value: Any = field.default
    if field.is_required():
        return IMPLIED.get(name, "must be given")
    if field.default_factory or value in (None, ()):
        return IMPLIED.get(name, "")
    return f"`{value if isinstance(value, str) else json.dumps(value).removesuffix('.0')}`"


def _tables(keys: Sequence[Key], owner: str) -> Iterator[str]:
    """One for the keys at the top, and one for each section."""
    yield _key_table(key for key in keys if len(key.path) == 1)
    inner = [key for key in keys if len(key.path) > 1]
    for section, own in itertools.groupby(inner, lambda key: key.path[0]):
        yield f"### `{section}` of {owner}"
        yield _key_table(key._replace(path=key.path[1:]) for key in own)


def _key_table(keys: Iterable[Key]) -> str:
    rows = ((f"`{'.'.join(key.path)}`", key.kind, key.default, key.meaning) for key in keys)
    return table(("key", "type", "default", "meaning"), rows)


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _particles(process: str) -> Iterator[str]:
    yield "Map these names to your own under [`branches`](../input.md#particles)."
    if process == "taus":
        yield "A name ends in `p` or `m` for the charge of its tau, which need not be the particle's own."
        yield table(("decay", "of the tau+", "of the tau-"), map(_decay_row, DECAYS))
        yield (
            "`pi0p` and `pi0m` are neutral pions. Of an `a1`, the first two pions have the tau's charge and the "
            "third has the opposite one. In a simulation, each name with `gen_` before it is the true particle."
        )
    yield table(
        ("name", "meaning"), ((_names(own.split()), text) for own, text in PARTICLES[process].items())
    )


def _decay_row(decay: str) -> tuple[str, ...]:
    sides = (_names(product.name for product in Side(decay, charge).products) for charge in (1, -1))
    return (f"`{decay}`", *sides)
