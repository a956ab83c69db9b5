name: generators
eps: 1.0
T: 10.0
dt: null
