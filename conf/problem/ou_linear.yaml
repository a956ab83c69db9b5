name: ou_linear
eps: 0.1
T: 10.0
dt: 0.01
