"""A cell as it stood at one reading, in the numbers that the network takes."""

from typing import NamedTuple, Self

from torch import Tensor


class Traits(NamedTuple):
    """What is compared between a cell and its reference fleet, in the order in which tensors hold it."""

    log_age: float
    log_size: float
    temperature_c: float
    #: The log of the life that the regression on the inputs predicts.
    predicted_life: float


# Positions in `Snapshots.traits`, which leaves out the age.
LOG_SIZE, TEMPERATURE, PREDICTED_LIFE = range(3)


class Snapshots(NamedTuple):
    """Cells as they stood at chosen readings. The leading axes are free."""

    features: Tensor  # [..., features]
    log_age: Tensor
    traits: Tensor  # [..., 3] NaN where unknown
    age_unknown: Tensor  # bool; the age is then an assumed one

    def usual_traits(self) -> Tensor:
        """The median of each trait; NaN for one that no snapshot has."""
        return self.traits.flatten(0, -2).nanmedian(0).values

    def completed(self, usual: Tensor) -> Self:
        """With the `usual` traits for unknown ones, and without those that have no usual value to compare with."""
        return self._replace(traits=self.traits.where(self.traits.isfinite() & usual.isfinite(), usual))

    def with_trait(self, position: int, values: Tensor) -> Self:
        traits = self.traits.clone()
        traits[..., position] = values
        return self._replace(traits=traits)
