"""The terminal: text that is safe to print, and Ctrl-C."""

import sys
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer
from typing import Any

REPEAT_SECONDS = 0.01


def printable(text: str) -> str:
    """Replaces control characters by '?', since a file's own text must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def print_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        print("note:", printable(note))


@contextmanager
def repeating_lost_interrupts() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a finaliser, of which h5py runs many. This sends it again."""
    usual_hook = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            Timer(REPEAT_SECONDS, interrupt_main).start()  # Sent at once, it would land in this hook.
        else:
            usual_hook(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
