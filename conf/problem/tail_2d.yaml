name: tail_2d
eps: 0.5
T: 1.0
dt: 0.005
