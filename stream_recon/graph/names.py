"""Messages for names that do not exist."""

import difflib
from collections.abc import Iterable

_MAX_LISTED = 30


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.5) -> str:
    """The end of a sentence: a suggestion, or just a full stop."""
    spellings = {choice.lower(): choice for choice in valid}
    close = difflib.get_close_matches(name[:80].lower(), spellings, n=1, cutoff=cutoff)
    return f"; did you mean '{spellings[close[0]]}'?" if close else "."


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Says that `name` is no `what`, with the nearest valid name and, if they are few, all the others."""
    choices = sorted(valid)
    listing = f" Choices: {', '.join(choices) or 'none'}" if len(choices) <= _MAX_LISTED else ""
    return f"unknown {what} {name[:80]!r}{nearest(name, choices)}{listing}"
