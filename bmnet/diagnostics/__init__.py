"""The checks on an approximation, and the one verdict on its error and reliability."""
