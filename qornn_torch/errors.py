"""The errors that bad input raises. The command line prints them without a traceback."""


class InputError(ValueError):
    """Something the caller passed cannot be used; the message says why."""


class ShapeError(InputError):
    """A tensor has the wrong shape for where it was passed."""


class UnphysicalStateError(InputError):
    """A covariance matrix is not that of a quantum state."""


class NotSymplecticError(InputError):
    """A matrix is not that of a circuit."""


class CorrelatedInputError(InputError):
    """One layer's per-step outputs were fed to another, which would drop their correlations."""


class NoSteadyStateError(InputError):
    """The memory of a circuit never forgets its start."""


class LimitError(InputError):
    """A request is past a stated limit, or would not fit in memory."""
