"""The readings from which a model of the fade learns."""

import torch

from rulnet.fleet import Fleet


def in_service(cells: Fleet) -> Fleet:
    """Every cell up to its end of life. One that starts past the threshold has no life to cut at, and stays whole."""
    end = cells.end_cycle
    return cells.until(end.where(end > cells.cycle[:, 0], torch.inf))
