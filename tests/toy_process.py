"""A whole process, outside the package: two particles of spin 1, three unequal folds, and two coordinates.

The azimuth of the first analyser lies in one of three sectors, and only its place within the sector is seen.
Each sector also shifts the second coordinate, so an event's folds may lie in different bins.
"""

import numpy as np

from taupovm.plugin import QUTRITS, Axis, Binning, Folds, Process, Reference, Rows, State


class Sectors(Process):
    name = "sectors"
    space = QUTRITS
    widths = np.array([0.85, 0.1, 0.05])
    shifts = np.array([0.0, 0.3, -0.4])

    def binning(self):
        return Binning(Axis("size", [0, 1, 3]), Axis("height", [-1, 0.2, 1]))

    def measure(self, columns):
        return Rows(
            {name: columns.number(name) for name in ("size", "height", "place", "a_k", "b_k", "b_phi")}
        )

    def truth(self, columns, measured):
        return Rows({**measured.momenta, "sector": columns.number("sector")})

    def solve(self, visible):
        sectors = np.repeat(np.arange(3)[:, None], len(visible), axis=1)
        # A wider sector is squeezed more, which is its Jacobian.
        return self._folds(visible.momenta, sectors, prior=self.widths[sectors])

    def true_folds(self, truth):
        return self._folds(truth.momenta, truth.momenta["sector"].astype(int)[None], prior=None)

    def reference(self, flat, tallies):
        state = State.unpolarised(flat.binning, self.space)
        return Reference({}, lambda events, seed: self.generate(state, events, 1000 + seed), size=5)

    @classmethod
    def generate(cls, state, events, seed):
        """The columns of events from a state that is constant within each of its bins."""
        rng, kept = np.random.default_rng(seed), []
        density = state.y / state.binning.uniform_shares[:, None]
        # Each particle's functions have the squared length 3, which bounds the density.
        ceiling = density[:, 0].max() + 3 * np.linalg.norm(density[:, 1:], axis=1).max()
        while sum(len(part["size"]) for part in kept) < events:
            low, high = [0, -1, 0, -1, -1, 0], [3, 1, 1, 1, 1, 2 * np.pi]
            names = ("size", "height", "place", "a_k", "b_k", "b_phi")
            drawn = dict(zip(names, rng.uniform(low, high, (events, 6)).T, strict=True))
            drawn["sector"] = rng.choice(3, events, p=cls.widths)
            true = cls._folds(drawn, drawn["sector"][None], prior=None)
            a, b = np.insert(true.analysers[0], 0, 1, axis=1)
            own = density[state.binning.index(true.coordinates[0])].reshape(-1, 9, 9)
            accepted = np.einsum("in,nij,jn->n", a, own, b) > ceiling * rng.random(events)
            kept.append({name: values[accepted] for name, values in drawn.items()})
        return {name: np.concatenate([part[name] for part in kept])[:events] for name in kept[0]}

    @classmethod
    def _folds(cls, seen, sectors, prior):
        starts = np.cumsum(cls.widths) - cls.widths
        azimuth = 2 * np.pi * (starts[sectors] + cls.widths[sectors] * seen["place"])
        height = (seen["height"] + cls.shifts[sectors] + 1) % 2 - 1
        coordinates = np.stack(np.broadcast_arrays(seen["size"], height), axis=1)
        sides = _direction(seen["a_k"], azimuth), _direction(seen["b_k"], seen["b_phi"] + 0 * azimuth)
        analysers = np.array([cls.space.analyse(side) for side in sides]).transpose(2, 0, 1, 3)
        return Folds(coordinates, analysers, prior, status=np.zeros(sectors.shape[1], np.uint8))


def _direction(cosine, azimuth):
    sine = np.sqrt(1 - cosine**2)
    return np.array(np.broadcast_arrays(sine * np.cos(azimuth), sine * np.sin(azimuth), cosine))
