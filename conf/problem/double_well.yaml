name: double_well
eps: 0.01
T: 4.0
dt: 0.01
