"""Measures of entanglement, and confidence bounds on them, chosen by the spin space."""
