name: worst_of_100
eps: 1.0
T: 1.0
dt: null
dimension: 100
correlation: 0.0
