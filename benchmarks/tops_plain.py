"""The neutrinos of top pairs in plain numpy, by linear algebra alone: the yardstick of the compiled solver."""

import numpy as np

METRIC = np.array([-1.0, -1, -1, 1])


def plain_neutrinos(leptons, jets, met, top_mass, w_mass):
    """(events, 8, 2, 4) for arguments as those of `solve_neutrinos`; NaN where a solution is not real."""
    with np.errstate(invalid="ignore"):
        both = [crossings(leptons, own, met, top_mass, w_mass) for own in (jets, jets[:, ::-1])]
    return np.concatenate(both, axis=1)


def circle(lepton, jet, top_mass, w_mass):
    """(events, 4, 3): the neutrino is this matrix times (cos(phi), sin(phi), 1)."""
    l_b, jet_mass2 = (lepton * jet) @ METRIC, jet**2 @ METRIC
    of_jet = w_mass**2 / 2 / l_b
    of_lepton = ((top_mass**2 - w_mass**2 - jet_mass2) / 2 - l_b - of_jet * jet_mass2) / l_b
    centre = of_lepton[:, None] * lepton + of_jet[:, None] * jet
    normal = np.cross(lepton[:, :3], jet[:, :3])
    first = np.pad(normal / np.linalg.norm(normal, axis=1, keepdims=True), ((0, 0), (0, 1)))
    across = np.pad(np.cross(first[:, :3], lepton[:, :3] / lepton[:, 3:]), ((0, 0), (0, 1)))
    second = across - ((across * jet) @ METRIC / l_b)[:, None] * lepton
    radius = np.sqrt(centre**2 @ METRIC)[:, None]
    return np.stack([radius * first, radius * second, centre], axis=-1)


def crossings(leptons, jets, met, top_mass, w_mass):
    plus, minus = (circle(leptons[:, side], jets[:, side], top_mass, w_mass) for side in range(2))
    exists = np.isfinite(plus + minus).all(axis=(1, 2))
    plus, minus, rest = plus[exists], minus[exists], -plus[exists, :2]
    rest[..., 2] += met[exists] - minus[:, :2, 2]
    other = np.linalg.solve(minus[:, :2, :2], rest)
    # With t = tan(phi / 2), (1 + t^2) times the other circle's (cos, sin) is a t^2 + b t + c.
    a, b, c = other[..., 2] - other[..., 0], 2 * other[..., 1], other[..., 2] + other[..., 0]
    dot = np.vecdot
    quartic = np.array([2 * dot(a, b), dot(b, b) + 2 * dot(a, c) - 2, 2 * dot(b, c), dot(c, c) - 1])
    companion = np.tile(np.eye(4, k=-1), (len(plus), 1, 1))
    companion[:, 0] = -(quartic / (dot(a, a) - 1)).T
    roots = np.linalg.eigvals(companion)
    t = np.where(roots.imag == 0, roots.real, np.nan)
    point = np.stack([1 - t**2, 2 * t, 1 + t**2], axis=1) / (1 + t**2)[:, None]
    found = np.full((len(met), 4, 2, 4), np.nan)
    found[exists, :, 0] = (plus @ point).mT
    found[exists, :, 1] = (minus[..., :2] @ (other @ point) + minus[..., 2:]).mT
    return found
