# @package _global_
# The eight losses from nothing, at equal time. A sweep: give out= and then run rarecontrol report.
# The three pathwise losses refuse the committor. The sweep goes on, and the report lists them.
methods: [neural]
paths: 10000
figures: false
adversary: false
train:
  base: none
  seconds: 10
sva:
  paths: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      problem: double_well,steep_well,quadratic_20d,well_committor
      loss: hjb,log_variance,moment,cross_entropy,variance,relative_entropy,adjoint_matching,socm
