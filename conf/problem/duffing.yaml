name: duffing
eps: 0.05
dt: null
max_steps: 1000000
