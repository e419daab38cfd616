"""From spins to a two-dimensional network: layout, gauge, order and site tensors."""
