name: linear_quadratic
eps: 0.1
T: 1.0
dt: 0.02
dimension: 5
seed: 0
