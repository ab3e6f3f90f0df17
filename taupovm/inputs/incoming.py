"""The beams that a generator record lists first."""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, MissingBranchError
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.particle_lists import leading_particles

_ELECTRON = 11
# Beams open a record, though an entry or two for the whole collision may come before them.
_LEADING_ENTRIES = 4
# The cosine of a beam's angle to z is above this; Belle II's 41.5 mrad give 0.9991.
_ALONG_THE_AXIS = 0.99
# A share of the energy that the spread of the beams does not reach.
_SPREAD = 0.01
# The sideways velocity of beams that cross at 1 mrad.
_HEAD_ON = 5e-4
_TURN_OFF = 'To pass over the record, set "collections": {"beams": null}.'


def recorded_beams(columns: Columns, metadata: Metadata) -> FloatArray | None:
    """Electron and positron in GeV, (2, 4, rows), or None. A row without them gets those of another."""
    source = metadata.collections.beams
    if source is None:
        return None
    try:
        momenta = leading_particles(
            columns, source, metadata.units, (_ELECTRON, -_ELECTRON), _LEADING_ENTRIES
        )
    except MissingBranchError:
        if source.optional:
            return None
        raise
    beams = np.array([on_shell(momentum, 0) for momentum in momenta])
    found = beams[0, 2] * beams[1, 2] < 0
    found &= np.all(abs(beams[:, 2]) > _ALONG_THE_AXIS * beams[:, 3], axis=0)
    return np.where(found, beams, beams[..., found.argmax(), None]) if found.any() else None


def collision_energy(beams: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(mass_squared(beams.sum(axis=0))))


def nominal_beams(recorded: FloatArray, sqrt_s: float | FloatArray) -> FloatArray | None:
    """The machine's beams: those of the record without their spread and radiation, which data do not show.

    None where they are equal and head-on with the electron along +z, so that nothing need be transformed.
    """
    share = collision_energy(recorded) / sqrt_s
    _refuse_other_energy(share[np.isfinite(share)], sqrt_s)
    electron, positron = recorded[:, 3]
    # Radiation makes the beams unequal too, but by little more than the share of the energy that it takes.
    unequal = abs(electron - positron) / (electron + positron) > 1.5 * abs(1 - share) + _SPREAD
    beams = np.where(unequal, recorded, recorded / recorded[:, 3:])
    beams /= collision_energy(beams)
    usual = np.array([[0, 0, 0.5, 0.5], [0, 0, -0.5, 0.5]])[..., None]
    if not np.any(abs(beams - usual) > _HEAD_ON / 2):
        return None
    beams *= sqrt_s
    return beams[..., 0] if np.allclose(beams, beams[..., :1], rtol=1e-9, atol=0) else beams


def refuse_other_beams(recorded: FloatArray, given: FloatArray) -> None:
    given = given if given.ndim == 3 else given[..., None]
    if np.any(recorded[0, 2] * given[0, 2] < 0):
        raise InputError(
            "`beams` has the electron running one way along z, and the file's generator record the other. "
            f"Correct `beams`, or give sqrt_s in its place to use the record's. {_TURN_OFF}"
        )
    crossing, stated = (_sideways(beams) for beams in (recorded, given))
    if np.linalg.norm(crossing - stated) > _HEAD_ON + 0.2 * np.linalg.norm(crossing) > 1.2 * _HEAD_ON:
        raise InputError(
            f"the beams of the file's generator record cross at {2000 * np.linalg.norm(crossing):.3g} mrad, "
            f"which `beams` does not describe. Correct it, or give sqrt_s in its place. {_TURN_OFF}"
        )


def _sideways(beams: FloatArray) -> FloatArray:
    total = beams.sum(axis=0)
    return np.asarray(np.nanmedian(total[:2] / total[3], axis=1))


def _refuse_other_energy(share: FloatArray, sqrt_s: float | FloatArray) -> None:
    """Radiation lowers the record's energy, but never raises it, nor lowers it alike in every event."""
    if not len(share):
        return
    typical = float(np.median(share))
    steady = len(share) >= 10 and share.std() < _SPREAD * typical
    if typical > 1 + 2 * _SPREAD or (steady and typical < 1 - 2 * _SPREAD):
        declared = float(np.nanmedian(sqrt_s))
        raise InputError(
            f"the beams of the file's generator record collide at {typical * declared:.5g} GeV, and sqrt_s "
            f"is {declared:.5g} GeV. Correct sqrt_s or the units. {_TURN_OFF}"
        )
