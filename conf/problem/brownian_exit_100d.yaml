name: brownian_exit_100d
eps: 0.1
dt: 0.001
offset: 0.0
max_steps: 1000000
