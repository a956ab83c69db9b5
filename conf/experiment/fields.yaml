# @package _global_
# g1, g2 and a network on two nonlinear fields, with their SVA residuals. Give out=.
methods: [g1, g2, neural]
loss: cross_entropy
paths: 10000
train:
  seconds: 120
sva:
  paths: 200

hydra:
  mode: MULTIRUN
  callbacks:
    report: {_target_: rarecontrol.app.sweep.Reported}
  sweeper:
    params:
      problem: kdv,allen_cahn
