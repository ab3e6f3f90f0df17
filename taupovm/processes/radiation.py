"""One photon along either beam of an e+e- collider, with Kuraev and Fadin's leading-log spectrum."""

import numpy as np

from taupovm._arrays import FloatArray

_ALPHA = 1 / 137.036
_ELECTRON_MASS = 0.000510999


def radiation_exponent(sqrt_s: float) -> float:
    """The spectrum of the photon's share `x` of a beam is smooth in `u = x^exponent`."""
    return float(2 * _ALPHA / np.pi * (2 * np.log(sqrt_s / _ELECTRON_MASS) - 1))


def photon_spectrum(u: FloatArray, sqrt_s: float) -> tuple[FloatArray, FloatArray]:
    """The share `x` at each `u` from 0 to 1, and the probability per unit of `u`."""
    exponent = radiation_exponent(sqrt_s)
    x = u ** (1 / exponent)
    return x, 1 + 0.75 * exponent - x ** (1 - exponent) * (1 - x / 2)
