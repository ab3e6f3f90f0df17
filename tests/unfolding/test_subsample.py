"""The control bins of a subsample, whichever way they are found."""

import numpy as np
import pytest

from taupovm.inputs.metadata import Metadata
from taupovm.preparation import Preparation
from taupovm.spin.binning import Binning
from taupovm.validation import generate


@pytest.mark.parametrize("share", [0.0, 0.1, 0.8])
def test_a_subsample_has_the_controls_of_its_events_alone(share):
    """Row numbers as weights show which events were taken."""
    sample, events = generate(3000, channel="pi-rho"), 3000
    metadata = Metadata.parse(sample.metadata | {"weight": "number"})
    process, columns = metadata.process(metadata), sample.columns | {"number": np.arange(1.0, events + 1)}
    preparation = Preparation(process, Binning.in_angle(4))
    part = preparation.data(process.read(columns, {}), 0, share)
    rows = (
        np.sort(part["table.weight"][: part["control_bins"].shape[1]] * part["unit_weight"]).astype(int) - 1
    )
    alone = preparation.data(process.read({name: values[rows] for name, values in columns.items()}, {}))
    assert len(rows) == pytest.approx(share * events, abs=5)
    np.testing.assert_allclose(part["controls"], alone["controls"], rtol=1e-6)
