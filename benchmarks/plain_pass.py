"""The baseline: one pass over pion pairs, written plainly with coffea, awkward, vector and `hist.fill`.

It follows the paper's formulas and shares no code with taupovm, so the tests also use it as a reference.
"""

import time

import awkward as ak
import hist
import numpy as np
import vector
from coffea import processor
from coffea.nanoevents import BaseSchema

PION_MASS = 0.13957039
SCALE = np.outer([1, 3, 3, 3], [1, 3, 3, 3]).ravel()


class PlainPass(processor.ProcessorABC):
    def __init__(self, y, sqrt_s=10.58, tau_mass=1.77693):
        self.y, self.energy, self.tau_mass = y, sqrt_s / 2, tau_mass

    def process(self, events):
        bins, momentum = len(self.y), np.sqrt(self.energy**2 - self.tau_mass**2)
        pions = []
        for name in "pip", "pim":
            columns = {f"p{axis}": ak.values_astype(events[f"{name}_p{axis}"], float) for axis in "xyz"}
            pions.append(vector.zip(columns | {"mass": np.full(len(events), PION_MASS)}))
        cos_plus, cos_minus = (
            (2 * self.energy * p.E - PION_MASS**2 - self.tau_mass**2) / (2 * momentum * p.p) for p in pions
        )
        plus, minus = (pion.to_3D().unit() for pion in pions)
        c = plus.dot(minus)
        u, v = (cos_plus + c * cos_minus) / (1 - c**2), -(cos_minus + c * cos_plus) / (1 - c**2)
        w = np.sqrt(np.maximum(1 - u**2 - v**2 - 2 * u * v * c, 0))
        beam = vector.obj(x=0.0, y=0.0, z=1.0)
        folds = []
        for sign in 1, -1:
            k = (plus * u + minus * v + plus.cross(minus).unit() * (sign * w)).unit()
            n = k.cross(beam).unit() * -1
            r = k.cross(n)
            q_plus = pions[0].boost_beta3(k * (-momentum / self.energy)).to_3D().unit()
            q_minus = pions[1].boost_beta3(k * (momentum / self.energy)).to_3D().unit()
            a = [np.ones(len(events)), *(-ak.to_numpy(q_plus.dot(axis)) for axis in (n, r, k))]
            b = [np.ones(len(events)), *(ak.to_numpy(q_minus.dot(axis)) for axis in (n, r, k))]
            h = np.array([first * second for first in a for second in b])
            cosine = ak.to_numpy(k.z).clip(-1, 1 - 1e-12)
            f = np.sum(h * self.y[((cosine + 1) * bins / 2).astype(int)].T, axis=0)
            folds.append((cosine, h, f.clip(min=1e-9)))
        sums = hist.Hist.new.Regular(bins, -1, 1).Integer(0, 16).Double()
        for cosine, h, f in folds:
            weight = f / (folds[0][2] + folds[1][2])
            for component in range(16):
                sums.fill(cosine, component, weight=weight * SCALE[component] * h[component])
        return sums

    def postprocess(self, accumulator):
        return accumulator


def plain_pass(path, y, chunks=8):
    """Events a second."""
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=BaseSchema, maxchunks=chunks, align_clusters=True
    )
    work = list(runner.preprocess({"data": {"files": {path: "events"}}}))
    runner.run(work[:1], PlainPass(y))
    start = time.perf_counter()
    sums = runner.run(work, PlainPass(y))["out"]
    return sums.values()[:, 0].sum() / (time.perf_counter() - start)
