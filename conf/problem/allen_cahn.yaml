name: allen_cahn
eps: 0.004
T: 1.0
dt: 0.005
points: 64
diffusivity: 0.02
reward: 3.0
