name: growth_wells
eps: 0.1
dt: null
slope: 0.5
bend: 0.0
