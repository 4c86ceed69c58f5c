"""Pretrained weights, shipped as `rulnet.checkpoints`."""
