name: ou_quartic
eps: 0.05
T: 5.0
dt: 0.005
