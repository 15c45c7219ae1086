"""The errors torchfleet raises on purpose."""


class TorchfleetError(Exception):
    """An error whose message is meant for the user; the command line exits 2 on it."""


class InputError(TorchfleetError, ValueError):
    """A file, setting or argument that cannot be used. Says what, where and what to do."""


class InfeasibleActionError(TorchfleetError):
    """A policy broke a rule of the simulator."""


class SolverError(TorchfleetError):
    """An optimiser ended without a usable solution."""


def is_out_of_memory(error: Exception) -> bool:
    """Whether `error` says so, as Python or as torch puts it."""
    words = ("can't allocate memory", "out of memory")
    return isinstance(error, MemoryError) or any(phrase in str(error) for phrase in words)
