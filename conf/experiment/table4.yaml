# @package _global_
# Ferré–Grafke, Table 4, and Figure 4 for T = 8.
defaults:
  - override /problem: double_well_long

eps: [1, 0.5, 0.1, 0.05, 0.01, 0.005]
methods: [naive, g1, g2]
paths: 20000
published:
  naive: [0.89, 1.65, 32.66, 656.07, 541.15, 721.8]
  g1: [1.53, 3.14, 167.0, 42.0, 144.0, 29.1]
  g2: [67.9, 50.1, 47.1, 177.0, 15.6, 33.1]
