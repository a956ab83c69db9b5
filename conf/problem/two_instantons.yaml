name: two_instantons
eps: 0.01
T: 1.0
dt: 0.01
tilt: 0.0
