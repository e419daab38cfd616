"""Exact contraction, planned and run by cotengra."""
