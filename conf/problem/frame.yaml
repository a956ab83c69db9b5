name: frame
eps: 1.0
T: 10.0
dt: null
limit: 0.06
