"""Frames, folds, polarimeters, states and bounds. Knows nothing of files, coffea or the command line."""
