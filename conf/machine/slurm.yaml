# @package _global_
# With -m: one Slurm job for each run of the sweep. Needs the submitit extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 120
    cpus_per_task: 4
    mem_gb: 16
    tasks_per_node: 1
    # A job that times out is queued again, and resumes from its folder.
    max_num_timeout: 3
