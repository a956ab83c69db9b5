name: well_committor
eps: 0.05
dt: 0.002
max_steps: 1000000
