"""Hydra configs, shipped as `rulnet.conf`."""
