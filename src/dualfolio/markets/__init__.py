"""Markets: a bond, stocks, and the factors that move their coefficients."""

from dualfolio.markets.base import Coefficients, Market
from dualfolio.markets.deterministic import BlackScholes, RandomVolatility, SeasonalDrift, SeasonalVolatility
from dualfolio.markets.gaussian import Factors, KimOmberg, Vasicek
from dualfolio.markets.heston import Heston
from dualfolio.markets.learning import Learning
from dualfolio.markets.path_dependent import PathDependent
from dualfolio.markets.var import VAR
from dualfolio.markets.volatility import Correlated, Diagonal

__all__ = [
    "VAR",
    "BlackScholes",
    "Coefficients",
    "Correlated",
    "Diagonal",
    "Factors",
    "Heston",
    "KimOmberg",
    "Learning",
    "Market",
    "PathDependent",
    "RandomVolatility",
    "SeasonalDrift",
    "SeasonalVolatility",
    "Vasicek",
]
