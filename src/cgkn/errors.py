"""The one exception that users are expected to meet."""

import difflib
from collections.abc import Iterable


class CGKNError(ValueError):
    """Bad input or settings. The message names the cause and the fix."""


class NoRows(CGKNError):
    """The data hold no row yet. To a stream, that is no error."""


def nearest(name: object, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the `known` name most like a wrong one, or else all of them."""
    by_lower_case = {one.lower(): one for one in known}
    if close := difflib.get_close_matches(str(name).lower(), by_lower_case, 1):
        return f"Did you mean {by_lower_case[close[0]]}?"
    return otherwise or f"Choose from {', '.join(by_lower_case.values())}."
