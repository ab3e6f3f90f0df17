"""The weak mixing angle is Pythia 8's, against which the process is checked."""

SIN2_THETA_W = 0.2312

MODEL_NAMES = "sm, kappa:VALUE (1 in the Standard Model), lambda:VALUE (0), or separable"
