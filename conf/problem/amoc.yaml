name: amoc
eps: 1.0
T: 3151872000.0
dt: 1728000.0
noise: 0.05
