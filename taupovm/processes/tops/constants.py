"""Masses and widths in GeV. The masses are those that the LHC's simulations use."""

TOP_MASS, TOP_WIDTH = 172.5, 1.42
W_MASS, W_WIDTH = 80.385, 2.085
B_MASS = 4.8
