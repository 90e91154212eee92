"""The error that the command prints as one message, with no traceback."""


class InputError(ValueError):
    """A config, a data file or a run folder that cannot be used, and why."""
