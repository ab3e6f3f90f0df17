"""Particle properties in GeV and mm.

They are those of the `particle` package, as a test checks. They are written out because loading its
table costs every worker a third of a second, and so that an upgrade of it cannot move a result.
"""

TAU_MASS = 1.77693
TAU_DECAY_LENGTH = 0.08704
CHARGED_PION_MASS = 0.13957039
NEUTRAL_PION_MASS = 0.1349768
ELECTRON_MASS = 0.00051099895
MUON_MASS = 0.1056583755
