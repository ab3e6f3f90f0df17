"""Masses and widths in GeV. They are Pythia 8's, which the LHC's simulations use too."""

W_MASS, W_WIDTH = 80.385, 2.085
Z_MASS = 91.1876
