# @package _global_
# One GPU. Add processes=N for N of them.
device: cuda
