# @package _global_
# The seven losses from nothing, at equal time. A sweep: give out= and then run rarecontrol report.
methods: [neural]
paths: 10000
figures: false
adversary: false
train:
  base: none
  seconds: 15
sva:
  paths: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: double_well,steep_well,linear_quadratic
      loss: hjb,log_variance,moment,cross_entropy,variance,relative_entropy,adjoint_matching
