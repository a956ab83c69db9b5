name: allen_cahn_time
eps: 0.1
dt: null
points: 64
