"""A file for each question that a model answers."""
