# One process for each GPU. trainer.device=cpu uses CPU processes.
defaults:
  - gpu
  - _self_

processes: 2
