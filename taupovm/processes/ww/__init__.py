"""W pairs that both decay to a lepton: e+e- -> W+W- -> l+ nu l- nubar."""
