name: swirl
eps: 0.01
T: 10.0
dt: 0.01
