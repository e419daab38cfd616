"""Numba loops on plain arrays. Importing one of these modules loads numba."""
