name: two_wells
eps: 0.1
T: 2.0
dt: null
