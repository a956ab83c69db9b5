name: growth_ring
eps: 0.2
dt: null
current: 0.5
