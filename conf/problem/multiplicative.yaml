name: multiplicative
eps: 0.05
T: 2.0
dt: 0.01
