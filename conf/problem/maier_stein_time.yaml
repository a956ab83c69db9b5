name: maier_stein_time
eps: 0.04
dt: null
beta: 10.0
max_steps: 1000000
