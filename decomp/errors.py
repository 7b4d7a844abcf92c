"""The exceptions and the warning that decomp raises on purpose."""


class DecompError(Exception):
    """A failure whose message is complete without a traceback."""

    exit_code = 1


class InputError(DecompError, ValueError):
    """A file, model, tree or option is wrong. The message names the cause and the place."""

    exit_code = 2


class UserCodeError(InputError):
    """The user's own code raised. `trace` is the part of the traceback that lies in it."""

    trace = ""


class SolverError(DecompError):
    """A solve failed, also when tried again from scratch."""


class InputWarning(UserWarning):
    """Input was repaired in a way that the user should know about."""
