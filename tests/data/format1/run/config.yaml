problem_file: null
eps:
- 0.05
methods:
- g2
- neural
paths: 2000
seed: 0
loss: hjb
out: run
train:
  seconds: null
  steps: 70
  base: auto
  twisted: true
  exploration: 0.3
  anneal: 1.0
  width: 4
  depth: 2
  learning_rate: 0.01
  shared: true
solve:
  rtol: 0.01
  seconds: 840.0
sva:
  paths: 20
  order: 1.0
exact:
  seconds: 15.0
adversary: true
time_step_error: true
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
  name: ou_quartic
  eps: 0.05
  T: 0.5
  dt: 0.05
