name: oscillator
eps: 6.283185307179586
T: 30.0
dt: null
frequency: 7.85
damping: 0.02
threshold: 2.4
