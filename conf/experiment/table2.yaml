# @package _global_
# Ferré–Grafke, Table 2 and Figures 1 and 2. The printed errors are on another scale.
defaults:
  - override /problem: swirl

eps: [0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005]
methods: [naive, g1, g2]
paths: 20000
published:
  naive: [0.04, 0.089, 0.253, 1.005, 6.793, 15.592, 25.709]
  g1: [0.02, 0.029, 0.036, 0.048, 0.094, 0.753, 0.631]
  g2: [0.113, 0.135, 0.09, 0.13, 0.133, 0.155, 0.136]
adversary: false
