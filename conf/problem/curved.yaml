name: curved
eps: 1.0
T: 1.0
dt: null
dimension: 300
