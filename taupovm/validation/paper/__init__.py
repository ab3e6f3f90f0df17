"""The figures and tables of "Collider Spin Tomography with Missing Neutrinos" (Ai, Bi, He, Li, Liu and Wang)."""
