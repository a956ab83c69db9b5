name: muller_brown
eps: 20.0
dt: null
max_steps: 1000000
