# One process for each GPU of this machine. trainer.device=cpu uses CPU processes.
defaults:
  - gpu
  - _self_

processes: 2
