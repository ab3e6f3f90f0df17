import json

import pytest
import uproot
from numpy.testing import assert_array_equal

from taupovm.cli import main
from taupovm.processes.taus.models.generator import generate
from taupovm.processes.taus.models.theory import DIPOLE_BENCHMARK


def test_the_file_holds_the_sample_and_its_metadata(tmp_path):
    path = tmp_path / "new folder" / "events.root"
    flags = "--events 2e3 --seed 4 --model dipole --channel rho-pi --sqrt-s 10 --tau-mass 1.777 --radiation"
    flags += " --detector belle2 --reconstruct-as pi-pi --flight 0.02 --role background"
    assert main(["generate", "--out", str(path), *flags.split()]) == 0
    expected = generate(
        2000,
        seed=4,
        model=DIPOLE_BENCHMARK,
        channel="rho-pi",
        sqrt_s=10.0,
        tau_mass=1.777,
        radiation=True,
        detector="belle2",
        reconstruct_as="pi-pi",
        flight=0.02,
    )
    with uproot.open(path) as file:
        assert json.loads(file["metadata"]) == expected.metadata | {"role": "background"}
        assert file["events"].keys() == list(expected.columns)
        for name, values in file["events"].arrays(library="np").items():
            assert_array_equal(values, expected.columns[name])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--events 0", "positive"),
        ("--events 9 --model sn", "werner:P"),
        ("--events 9 --sqrt-s 3", "threshold"),
        ("--events 9 --role simulation --no-truth", "--no-truth"),
    ],
)
def test_bad_flags_exit_2_and_write_nothing(tmp_path, capsys, flags, message):
    assert main(["generate", "--out", str(tmp_path / "events.root"), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
