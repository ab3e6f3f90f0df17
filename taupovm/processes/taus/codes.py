"""The PDG codes of taus and of what they decay to. That of a charged lepton is for the negative one."""

ELECTRON, MUON, TAU, TAU_NEUTRINO = 11, 13, 15, 16
PHOTON, PI0, PION = 22, 111, 211
PIONS_BY_CHARGE = {1: PION, -1: -PION, 0: PI0}
# Kaons, the eta and the omega may end in pions, but not through the currents of our channels.
FOREIGN_MESONS = (130, 221, 223, 310, 311, 321)
# Electrons, muons, kaons and protons.
NO_PIONS = (ELECTRON, MUON, 321, 2212)
