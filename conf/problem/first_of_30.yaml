name: first_of_30
eps: 1.0
T: 1.0
dt: null
dimension: 30
