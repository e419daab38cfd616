"""What all methods share: the spin system, the solver interface and the result."""
