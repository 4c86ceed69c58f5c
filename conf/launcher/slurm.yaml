# @package _global_
# The jobs of a sweep as a Slurm array. Add hydra.launcher.partition=NAME, and for a GPU
# trainer=gpu hydra.launcher.gpus_per_node=1.
defaults:
  - override /hydra/launcher: submitit_slurm

workers: 8

trainer:
  threads: 1 # and so many CPUs are asked for
  progress: false

hydra:
  launcher:
    array_parallelism: ${workers}
    cpus_per_task: ${trainer.threads}
    timeout_min: 120
    mem_gb: 4
