"""PDG codes. Those of the charged leptons are for the negative ones, and a neutrino's is one above its lepton's."""

TOP, ELECTRON, MUON, W = 6, 11, 13, 24
