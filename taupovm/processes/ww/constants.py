"""Masses and widths are in GeV. They are Pythia 8's, against which the process is checked."""

W_MASS = 80.385
W_WIDTH = 2.085
Z_MASS = 91.1876
SIN2_THETA_W = 0.2312

MODEL_NAMES = "sm, kappa:VALUE (1 in the Standard Model), lambda:VALUE (0), or separable"
