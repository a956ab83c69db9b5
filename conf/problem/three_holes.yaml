name: three_holes
eps: 0.48780487804878053
dt: null
max_steps: 1000000
