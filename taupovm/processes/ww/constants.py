"""In GeV. They are Pythia 8's, against which the process is checked."""

W_MASS = 80.385
W_WIDTH = 2.085
