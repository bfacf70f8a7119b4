"""The errors that nn2 raises on purpose. Anything else is a bug."""


class NN2Error(Exception):
    """The job could not be done. The message names the file, the cause and the way out."""


class UsageError(NN2Error):
    """A setting or an argument is wrong."""


class InputError(NN2Error):
    """A file cannot be used. A run leaves such a frame out and goes on."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name = name
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"


class FitError(NN2Error):
    """The data do not determine a model. The caller knows which file they came from, and adds its name."""


class StoreError(NN2Error):
    """The run folder cannot be read or written."""
