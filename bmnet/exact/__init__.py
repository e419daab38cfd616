"""Exact sums: the contraction that cotengra plans and runs, and plain enumeration."""
