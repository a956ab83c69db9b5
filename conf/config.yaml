defaults:
  - library_defaults    # loss, train and solve, as rc.train and rc.solve have them
  - _self_
  - problem: ou_quartic
  - network: default
  - optimizer: default
  - schedule: default
  - callbacks: default
  - logger: default
  - experiment: null
  - size: null
  - machine: null
  - override hydra/help: rarecontrol
  - override hydra/job_logging: none

problem_file: null      # your own problem's YAML; problem=path/to/file.yaml sets it
eps: null               # a number or a list; null takes the problem's own
methods: null           # null is [naive, g1, g2, neural]; exits and committors add mixture and
                        # splitting, and other stopped problems have [naive, neural]. Also solve,
                        # and any name under controls
paths: 100000
seed: 0
out: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
run_name: null          # in TensorBoard; a sweep's jobs are named by what differs
objective: rel_error    # the figure that a job returns to a sweeper

losses: {}              # your own, as in +losses.spread._target_=mine.Spread loss=spread
rates: null             # learning rates to try first, each on a quarter of the budget

ensemble: null          # conditioned paths to save and draw; null is up to 1000 if there are figures
coordinates: []         # those that figures show, as in [0, 3]
sensitivity: []         # keys of the problem, for the slope of log A in each
curves: []              # level, horizon or both for a probability; tilt for a growth rate
quantiles: []           # probabilities, for the level that is passed with each
invert:                 # the value of one key at which the quantity meets a target
  key: null             # a key of the problem, or eps. Its own value is the start
  target: null
  within: null          # the least and the greatest value to try

sva:
  paths: 1000           # 0 skips the residual and the supersolution check
  order: 1

exact:
  seconds: 15           # for each figure; what would take longer is left out, and 0 skips all

adversary: true
time_step_error: false  # for every row; it is always shown once for each eps
figures: true
published: {}           # method -> a printed rel_error for each eps, shown beside ours

device: cpu
processes: 1            # ranks that share training and sampling
threads: null           # of each process; null leaves torch's choice
compile: null           # true, false, or null for wherever it pays
noise: float32          # precision of the normals: float32 or float64

# What each method builds. A function of the problem added here becomes a method.
controls:
  naive: null
  g1: {_target_: rarecontrol.g1}
  g2: {_target_: rarecontrol.g2}
  g2_twisted: {_target_: rarecontrol.g2, twisted: true}
  g3: {_target_: rarecontrol.g3}
  mixture: {_target_: rarecontrol.mixture}
  optimal: {_target_: rarecontrol.optimal}

hydra:
  job:
    name: rarecontrol
    chdir: false
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
