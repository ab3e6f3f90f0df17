"""Events generated in memory per second of one core's time, once the code is compiled."""

import time

from taupovm.validation import Generator

CASES = [
    (10_000_000, {"truth": False}),
    (10_000_000, {}),
    (3_000_000, {"radiation": True, "detector": "belle2"}),
    (2_000_000, {"channel": "pi-rho"}),
    (1_000_000, {"channel": "rho-rho"}),
    (1_000_000, {"channel": "a1-pi"}),
    (500_000, {"channel": "a1-a1"}),
]

if __name__ == "__main__":
    for events, settings in CASES:
        generator = Generator(**settings)
        generator.sample(100)
        start = time.process_time()
        for _ in generator.chunks(events):
            pass
        print(f"{events / (time.process_time() - start) / 1e6:5.2f} million a second: {settings}")
