"""The reference of the metadata leaves out no key and no particle."""

import re

import metadata_reference as reference
import pytest

from taupovm import processes
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_sections import Collection

MODELS = {name: processes.process_named(name).metadata_type for name in processes.NAMES}


@pytest.mark.parametrize("model", [Metadata, Collection, *MODELS.values()])
def test_every_key_has_a_description(model):
    keys = list(reference.keys_of(model))
    assert [key.path[0] for key in keys if len(key.path) == 1] == list(model.model_fields)
    assert [key.path for key in keys if not key.meaning.endswith(".")] == []


def test_a_key_that_a_process_declares_again_has_its_own_default():
    tops, ww = (
        next(key for key in reference.keys_of(MODELS[name]) if key.path == ("picking", "z_window"))
        for name in ("tops", "ww")
    )
    assert (tops.default, ww.default) == ("`15`", "`5`")
    assert (tops.kind, tops.meaning) == ("number, at least 0", ww.meaning)


@pytest.mark.parametrize("name", MODELS)
def test_the_particles_are_those_that_branches_can_map(name):
    mappable = MODELS[name].mappable
    part = reference.page().split(f"### Particles of {reference.TITLES[name]}")[1].split("\n## ")[0]
    cells = re.findall(r"^\| `\w+` \|( `.*)|^\|( `[^|]*)", part, re.MULTILINE)
    products = set(re.findall(r"\w+", "".join(of_decay for of_decay, _ in cells)))
    others = set(re.findall(r"\w+", "".join(other for _, other in cells)))
    listed = products | {f"gen_{product}" for product in products} | others
    assert listed == {particle for particle in mappable if f"{particle}_px" in mappable}
