# @package _global_
# As machine=slurm, with one GPU for each of the run's processes.
defaults:
  - slurm
  - gpu
  - _self_

hydra:
  launcher:
    gpus_per_node: ${processes}
