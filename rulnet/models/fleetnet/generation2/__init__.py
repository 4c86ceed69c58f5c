"""The present fleetnet: for running tests, late starts and collapses too, and with any inputs."""

from rulnet.models.fleetnet.generation2.predictor import SecondPredictor

__all__ = ["SecondPredictor"]
