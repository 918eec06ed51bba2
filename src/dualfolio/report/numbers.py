"""Numbers and names, as a reader wants them."""

from dualfolio.support.text import printable


def number(value: float) -> str:
    return f"{value:.2g}" if abs(value) < 10 else f"{value:,.0f}"


def percent(weight: float) -> str:
    return f"{round(weight, 4) + 0.0:.2%}"


def money(amount: float) -> str:
    return f"{amount + 0.0:,.0f}" if abs(amount) >= 1e4 else f"{amount + 0.0:.4g}"


def one_line(name: str) -> str:
    return printable(name).replace("\n", " ")
