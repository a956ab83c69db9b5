loss: hjb
train:
  seconds: null
  steps: 40
  work: null
  base: auto
  twisted: true
  exploration: 0.3
  anneal: 1.0
  width: 4
  depth: 2
  learning_rate: 0.01
  batch: null
  trust_region: null
  network: null
  shared: true
solve:
  rtol: 0.01
  seconds: 840.0
problem_file: null
eps:
- 0.1
methods:
- neural
paths: 10000
seed: 0
out: run
run_name: null
objective: rel_error
losses: {}
rates: null
ensemble: null
coordinates: []
sensitivity: []
curves: []
quantiles: []
invert:
  key: null
  target: null
  within: null
sva:
  paths: 0
  order: 1.0
exact:
  seconds: 0.0
adversary: false
time_step_error: false
figures: false
published: {}
device: cpu
processes: 1
threads: null
compile: null
noise: float32
controls:
  naive: null
  g1:
    _target_: rarecontrol.g1
  g2:
    _target_: rarecontrol.g2
  g2_twisted:
    _target_: rarecontrol.g2
    twisted: true
  g3:
    _target_: rarecontrol.g3
  mixture:
    _target_: rarecontrol.mixture
  optimal:
    _target_: rarecontrol.optimal
problem:
  name: growth_wells
  eps: 0.1
  dt: null
  slope: 0.5
  bend: 0.0
network: null
optimizer: null
schedule: null
callbacks: null
logger: null
