"""A folder for each way to sum over spins."""
