name: ou_exit_100d
eps: 0.1
dt: 0.05
radius: 10.0
offset: 0.0
max_steps: 1000000
