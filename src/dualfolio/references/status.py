"""SciPy reports most failures in a status, beside a result that looks like any other."""

from typing import Any


class NotConverged(ArithmeticError):
    """The exact value is then unknown. A rough one could lie outside a correct interval."""


def converged(result: Any) -> Any:
    if not result.success:
        raise NotConverged(result.message)
    return result
