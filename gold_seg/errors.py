"""Mistakes that a user can correct."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """Its message is one paragraph with the file or option and the cause. Commands exit with status 2 on it."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> UserError:
    """The error for a mistyped name, with the nearest known one."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return UserError(f"Unknown {kind} '{name}'.{hint} Choices: {', '.join(choices) or 'none'}.")


class Interrupted(KeyboardInterrupt):
    """A signal stopped a run, after its state was saved."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal
