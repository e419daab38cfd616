"""The objects that users hold. Each of their methods hands its work to a query."""
