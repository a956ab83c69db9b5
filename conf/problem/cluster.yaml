name: cluster
eps: 0.2
dt: null
