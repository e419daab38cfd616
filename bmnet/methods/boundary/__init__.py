"""Boundary contraction, and importance sampling from its boundary MPSs."""
