# @package _global_
# The eight losses from nothing, at equal numbers of updates, so that load does not change the table.
# A sweep: give out= and then run rarecontrol report.
# The three pathwise losses refuse the committor. The sweep goes on, and the report lists them.
methods: [neural]
paths: 4000
figures: false
adversary: false
train:
  base: none
  steps: ${oc.select:fewer_steps.${problem.name},400}
fewer_steps:
  quadratic_20d: 64  # an update of relative_entropy takes two seconds here
sva:
  paths: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss: hjb,socm,log_variance,moment,cross_entropy,variance,adjoint_matching,relative_entropy
      problem: double_well,steep_well,well_committor,quadratic_20d
      seed: 0,1,2
