"""Every choice between methods."""
