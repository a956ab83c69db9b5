name: ball
eps: 0.03
T: 3.0
dt: null
dimension: 10
