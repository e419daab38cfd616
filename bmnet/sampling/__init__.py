"""Weighted draws, and the checks on them, that several methods share."""
