name: wells_10d
eps: 1.0
T: 1.0
dt: 0.01
