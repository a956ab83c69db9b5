# Run with: rarecontrol problem=examples/own_sde/problem.yaml
name: driven_pendulum
file: model.py       # relative to this file
function: build

# Everything else is passed to that function. Without a dt, the value is the SDE's own.
eps: 0.05
T: 2.0
x0: [0.0, 0.0]
friction: 0.5
