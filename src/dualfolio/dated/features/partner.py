"""A second life, which ends independently of the first. One who is alone has utility  needs · U(c/needs − floor).

Step     Who is alive is part of the state: see `household`. A survivor keeps a share of each flow and of the pay.
Price    The price that reaches a date is shared between the statuses that it may have, in `DualPath`.
Gap      No term of its own.
Network  It sees who is alive. Its rule has each status's own needs, income and expected life.
"""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from dualfolio.dated.decision import Foresight, Tuning
from dualfolio.dated.features.base import Adviser, Feature, Setting
from dualfolio.dated.features.person import Person
from dualfolio.dated.household import ALIVE, read_status
from dualfolio.dated.state import ByName, DateState, Period
from dualfolio.errors import InputError
from dualfolio.support.noise import Noise
from dualfolio.validation import checks
from dualfolio.validation.slips import Slip

if TYPE_CHECKING:
    from dualfolio.dated.problem import DatedProblem

LEAST_NEEDS = 0.05
MANY_OUTLIVE = 0.25
"""If more of the partners are alive at the horizon, it may have been chosen for the first person alone."""


class Partner(Person):
    """Someone who shares the plan. Survival has the keys of `Spending`.

    One who is left alone needs the share `survivor_needs` of what the two did, to live as well.
    """

    group = "partner"

    def __init__(
        self,
        age: float | None = None,
        modal_age: float | None = None,
        dispersion: float = 9.5,
        life_table: Any = None,
        column: Any = None,
        sheet: str | None = None,
        sex: str | None = None,
        year: int | str | None = None,
        measure: str | None = None,
        survivor_needs: float = 0.7,
    ) -> None:
        choices = {"column": column, "sheet": sheet, "sex": sex, "year": year, "measure": measure}
        super().__init__(age, modal_age, dispersion, life_table, **choices)
        self.survivor_needs = checks.number("partner.survivor_needs", survivor_needs, LEAST_NEEDS, 1)
        self.validated["survivor_needs"] = self.survivor_needs

    def for_setting(self, setting: Setting) -> Self:
        if setting.discount is None:
            raise InputError("partner=life needs spending=optimal, which has the first person's age and survival")
        partner, outlive = copy.deepcopy(self), float(np.exp(self.log_survival(setting.times)[-1]))
        if self.modal_age is None and self.deaths is None:
            text = "The partner never dies in this plan. Give partner.age, and partner.modal_age or partner.life_table."
            partner.slips.append(Slip("partner.modal_age", text))
        elif outlive > MANY_OUTLIVE:
            text = f"The partner is alive at the horizon with a chance of {outlive:.0%}, and the plan ends there."
            partner.slips.append(Slip("horizon", text))
        return partner

    def features(self, setting: Setting) -> list[Feature]:
        return [Couple()]


class Couple(Feature):
    name, arguments = "partner", ("alive",)
    wanted_width_bp = 1.2

    def arguments_at(self, now: DateState) -> ByName:
        assert now.status is not None
        return {"alive": now.status.double()}

    def read_arguments(self, given: dict[str, Any], row: Tensor) -> ByName:
        return {"alive": read_status(given["alive"])}

    def variate_inputs(self, period: Period, invested_share: Tensor) -> list[Tensor]:
        assert period.now.status is not None
        is_alone = (period.now.status > 0).double()
        return [is_alone, is_alone * invested_share, (period.now.status > 1).double()]

    def adviser(self, problem: "DatedProblem", foresight: Foresight) -> Adviser:
        return CoupleAdviser(problem)


class CoupleAdviser(Adviser):
    tuning = Tuning(level_error=0.1, aversion_scale=0.2, adds_inputs=True)

    def calendar_inputs(self) -> list[np.ndarray]:
        """Whether each of the two is alive."""
        return [np.array([[1.0], [1.0], [-1.0]]), np.array([[1.0], [-1.0], [1.0]])]

    def scattered(self, start: DateState, explores: Tensor, noise: Noise) -> DateState:
        """Few paths would see an early death."""
        status = torch.from_numpy(noise.generator.integers(len(ALIVE), size=explores.shape)).to(explores.device)
        return start._replace(status=status * explores)
