"""The errors that the package raises. Each message names the value and the remedy."""


class ModelError(ValueError):
    """The model, a file or an option is not valid."""


class ConvergenceError(RuntimeError):
    """The solve could not reach the tolerance."""


class DeviceError(RuntimeError):
    """The device asked for cannot be used."""
