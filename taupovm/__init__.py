"""Spin tomography of tau pairs with missing neutrinos."""
