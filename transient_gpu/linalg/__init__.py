"""Generators on a device, and solvers of the shifted systems (shift I - G) x = b, G = Qᵀ."""
