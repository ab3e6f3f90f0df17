"""e+e- -> tau+tau-."""
