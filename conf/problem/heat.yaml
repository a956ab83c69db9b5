name: heat
eps: 0.1
T: 1.0
dt: null
points: 1024
height: 3.0
