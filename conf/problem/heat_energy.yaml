name: heat_energy
eps: 0.1
T: 1.0
dt: null
points: 1024
energy: 1.5
