# @package _global_
# Ferré–Grafke, Table 3, Figure 3, and Figure 4 for T = 4.
defaults:
  - override /problem: double_well

eps: [1, 0.5, 0.1, 0.05, 0.01, 0.005]
methods: [naive, g1, g2]
paths: 20000
published:
  naive: [0.96, 2.11, 81.21, 800.99, 343.97, 835.89]
  g1: [1.34, 2.55, 8.98, 6.57, 7.21, 5.26]
  g2: [13.6, 14.8, 25.3, 5.58, 1.71, 0.456]
