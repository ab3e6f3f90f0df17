"""Top pairs at a proton collider, where both tops decay to a lepton, a neutrino and a b quark."""
