"""Masses and widths in GeV. The masses are those that the LHC's simulations use."""

TOP_MASS, TOP_WIDTH = 172.5, 1.42
B_MASS = 4.8
