"""The one exception that users are expected to meet."""


class CGKNError(ValueError):
    """Bad input or settings. The message names the cause and the fix."""


class NoRows(CGKNError):
    """The data hold no row yet. To a stream, that is no error."""
