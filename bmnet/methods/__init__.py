"""A file for each way to sum over spins."""
