# @package _global_
# What experiment=pretrain sets for fleetnet alone.
model:
  weights: null # start from random weights

stream:
  bfloat16: true # set false on a processor without bfloat16 arithmetic, where it is slower
