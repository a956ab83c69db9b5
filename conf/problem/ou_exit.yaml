name: ou_exit
eps: 0.05
T: 2.5
dt: 0.001
