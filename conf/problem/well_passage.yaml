name: well_passage
eps: 0.5
dt: 0.001
alpha: 1.0
max_steps: 1000000
