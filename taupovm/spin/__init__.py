"""Spin spaces, binnings and states. Knows nothing of particles, files or the command line."""
