name: ou_exit_time
eps: 0.5
dt: 0.002
max_steps: 1000000
