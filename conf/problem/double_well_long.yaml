name: double_well_long
eps: 0.01
T: 8.0
dt: 0.01
