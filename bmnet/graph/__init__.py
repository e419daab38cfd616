"""The layer graph, its checks, and its one canonical form."""
