"""The ``bmnet`` command."""

from bmnet.cli.process import main

__all__ = ["main"]
