name: kdv
eps: 2.0
T: 1.0
dt: null
points: 128
height: 8.39125
