name: maier_stein
eps: 0.01
T: 4.0
dt: 0.01
beta: 10.0
