"""Text that is safe to print."""


def printable(text: str) -> str:
    """Replaces control characters by '?', since a file's own text must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def print_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        print("note:", printable(note))
