"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """Users' text without the characters that would control a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
