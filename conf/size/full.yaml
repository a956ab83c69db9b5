# @package _global_
# The papers' sample size.
paths: 1000000
sva:
  paths: 10000
exact:
  seconds: 600
