"""How far the result moves when events that follow CLEO's a1 current are unfolded with another."""

import numpy as np

from taupovm import TomographyProcessor, unfold
from taupovm.processes.taus.currents import kuhn_santamaria
from taupovm.spin.spaces import QUBITS
from taupovm.validation import generate

EVENTS = 1_000_000

if __name__ == "__main__":
    for channel in "a1-pi", "a1-a1":
        sample = generate(EVENTS, channel=channel, truth=False)
        right, wrong = (
            unfold(sample.columns, metadata=sample.metadata, processor=processor).merged(1)
            for processor in (None, TomographyProcessor(currents={"a1": kuhn_santamaria}))
        )
        shift = (wrong.parameters - right.parameters)[0]
        print(f"{channel}, {EVENTS} events, averaged over all angles: value, error, shift")
        for i in np.argsort(-np.abs(shift))[:5]:
            value, error = right.parameters[0, i], right.parameter_errors[0, i]
            print(f"  {QUBITS.components[i]:5} {value:+.4f} {error:.4f} {shift[i]:+.4f}")
