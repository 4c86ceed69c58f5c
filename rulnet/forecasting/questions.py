"""The check of what is asked of a forecast. The command makes it before torch is imported."""

import math

from rulnet.errors import RulnetError


def check_questions(horizon: float | None, by_cycle: float | None, risk: float | None) -> None:
    if horizon is not None and not 0 < horizon < math.inf:
        raise RulnetError(f"The horizon must be a positive number of cycles, not {horizon}.")
    if by_cycle is not None and not math.isfinite(by_cycle):
        raise RulnetError(f"by_cycle must be a cycle number, not {by_cycle}.")
    if risk is not None and not 0 < risk < 1:
        raise RulnetError(f"The risk must be a chance between 0 and 1, such as 0.1 for 10%, not {risk}.")
