"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """Users' text without the characters that would control a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def aligned(rows: list[list[str]]) -> list[str]:
    """Indented lines of a table, with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
