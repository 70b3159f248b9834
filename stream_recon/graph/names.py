"""Messages for names that do not exist."""

import difflib
from collections.abc import Iterable


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Says that `name` is no `what`, with the nearest valid name and all the others."""
    choices = sorted(valid)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    suggestion = f"; did you mean '{nearest[0]}'?" if nearest else "."
    return f"unknown {what} {name[:80]!r}{suggestion} Choices: {', '.join(choices) or 'none'}"
