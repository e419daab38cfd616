"""The error for a command line that makes no sense, whatever its files hold."""

from bmnet.errors import InputError


class UsageError(InputError):
    """Ends the command with status 2."""
