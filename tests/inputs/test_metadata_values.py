import ntuple_kit as kit
import numpy as np
import pytest

from taupovm.errors import InputError
from taupovm.inputs.metadata import Metadata
from taupovm.processes.taus.channels import Channel


@pytest.mark.parametrize("name", ["Pi-Rho", " PI-RHO ", "pi_rho", "pirho", "pi rho", "\u03c0\u2013\u03c1"])
def test_a_channel_may_be_spelt_freely(name):
    assert Channel.named(name).name == "pi-rho"


@pytest.mark.parametrize("name", ["pi", "pi-pi0", "pi-pi-pi", "pi-k", None])
def test_other_channels_are_refused(name):
    with pytest.raises(InputError, match="unknown channel"):
        Channel.named(name)


@pytest.mark.parametrize(
    ("key", "typed", "meant"),
    [
        ("role", "Simulation", "simulation"),
        ("role", "MC", "simulation"),
        ("units", "MeV/c", "MeV"),
        ("sqrt_s", "10580 MeV", 10.58),
        ("sqrt_s", "91.2GeV", 91.2),
        ("tau_mass", "1777 MeV", 1.777),
    ],
)
def test_values_are_taken_as_meant(key, typed, meant):
    assert getattr(Metadata.parse({"sqrt_s": 10.58, key: typed}), key) == meant


def test_numbers_and_lists_are_expressions():
    columns = kit.events() | {"a": np.arange(200.0)}
    assert set(kit.read(columns, weight=1).weight) == {1}
    batch = kit.read(columns, weight=[0.5, "a + 1"], selection=["a < 2 or a == 9", "a > 0"])
    assert batch.weight.tolist() == [1, 5]
    assert len(kit.read(columns, selection=True).visible) == 200


@pytest.mark.parametrize("weight", [True, float("nan"), [], {}])
def test_what_is_no_weight_is_refused(weight):
    with pytest.raises(InputError, match="weight"):
        Metadata.parse({"sqrt_s": 10.58, "weight": weight})


def test_a_files_weights_are_used_or_left_out_on_purpose(tmp_path):
    columns = kit.events() | {"genWeight": np.linspace(1, 2, 200)}
    path = kit.write(tmp_path / "a.root", events=columns)

    def read(chunk):
        with pytest.raises(InputError, match='"weight": "genWeight"'):
            kit.read(chunk)
        return [len(kit.read(chunk, weight=weight).visible) for weight in (1, None, "genWeight")]

    assert kit.batches(path, read, chunksize=200) == [[200] * 3]
