name: damper
eps: 0.031416
T: 15.0
dt: null
threshold: 0.06
