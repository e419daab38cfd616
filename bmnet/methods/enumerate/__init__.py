"""Exact enumeration of some spins, with the others summed in closed form."""
