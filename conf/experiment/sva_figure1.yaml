# @package _global_
# Figure 1 of the SVA paper: R(ε) for each control.
defaults:
  - override /problem: ou_quartic

eps: [1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002]
methods: [naive, g1, g2, g2_twisted]
paths: 20000
