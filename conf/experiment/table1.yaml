# @package _global_
# Ferré–Grafke, Table 1.
defaults:
  - override /problem: ou_linear

eps: [1, 0.5, 0.1, 0.05, 0.01]
methods: [naive, g1, g2]
paths: 20000
published:
  naive: [0.81, 1.31, 9.28, 40.38, 291.82]
  g1: [2.73e-12, 6.12e-12, 5.04e-12, 1.03e-11, 8.71e-12]
  g2: [3.15e-12, 1.05e-11, 3.08e-13, 3.74e-12, 1.2e-12]
