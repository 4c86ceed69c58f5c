"""The readings from which a model of the fade learns."""

import torch

from rulnet.fleet import Fleet


def in_service(cells: Fleet) -> Fleet:
    """Every cell up to the reading that showed its end. One that starts past the threshold stays whole."""
    end = cells.end_reading
    return cells.until(end.where(end > cells.cycle[:, 0], torch.inf))
