"""Generated top pairs for the tests."""

import functools

from taupovm.inputs.metadata import Metadata
from taupovm.processes.tops.models.generator import Generator
from taupovm.processes.tops.models.theory import Collisions, parse_model

METADATA = Generator(Collisions(parse_model("sm"))).metadata
WINDOW = (0, 1.5)


@functools.cache
def sample(events, model="sm", seed=1, real=False):
    """`real` adds the widths and the detector."""
    return Generator(Collisions(parse_model(model)), widths=real, detector=real).columns(events, seed)


def tops_of(**keys):
    metadata = Metadata.parse(METADATA | keys)
    return metadata.process(metadata)


def predicted(model, result):
    return Collisions(parse_model(model)).state(result.binning, result.windows.get("true_rapidity"))


def with_simulation(data, simulation, **keys):
    own = METADATA | {"role": "simulation", "true_rapidity": WINDOW} | keys
    return {"data": {"events": data, "metadata": METADATA}, "mc": {"events": simulation, "metadata": own}}
