"""From when health crosses the threshold to the end of life, which is the reading that shows it.

Every model's saved checkpoints forecast through this package, so a change to it needs a new setting.
"""

from rulnet.models.schedules.stored import Schedules, end_of_life

__all__ = ["Schedules", "end_of_life"]
