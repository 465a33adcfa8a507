"""The one exception that callers are expected to catch."""

import difflib
from collections.abc import Iterable


class EfdmError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""


def unknown(kind: str, name: str, known: Iterable[str]) -> EfdmError:
    """The error for a name that is not among the known ones, with the nearest as a hint."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return EfdmError(f"There is no {kind} {name!r}.{hint} Choose from: {', '.join(by_lower.values())}.")
