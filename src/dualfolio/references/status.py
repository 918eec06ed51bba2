"""SciPy reports most failures in a status, beside a result that looks like any other."""

from typing import Any

from dualfolio.errors import InputError


class NotConverged(ArithmeticError):
    """The exact value is then unknown. A rough one could lie outside a correct interval."""


def converged(result: Any) -> Any:
    if not result.success:
        raise NotConverged(result.message)
    return result


def infinite_beyond(years: float) -> InputError:
    return InputError(
        f"horizon: this problem's value is infinite for any horizon beyond {years:.3g} years. "
        "Try a shorter horizon, more risk aversion or a tighter constraint."
    )
