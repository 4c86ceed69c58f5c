"""The fleetnet of the first release. It is frozen: every checkpoint of format 1 forecasts through it."""

from rulnet.models.fleetnet.generation1.predictor import FirstPredictor

__all__ = ["FirstPredictor"]
