app_name: rarecontrol
header: ""
footer: ""
template: |
  rarecontrol estimates rare-event quantities of small-noise SDEs by importance sampling,
  compares ways of doing it, and says whether each error bar can be trusted.

    rarecontrol                                   compare naive, g1, g2 and a neural control
    rarecontrol problem=double_well 'eps=[0.1,0.01]' 'methods=[g2,neural]' out=runs/well
    rarecontrol problem=tail_2d 'methods=[solve]' solve.rtol=0.01     one trusted number
    rarecontrol problem=my_problem.yaml           your own SDE
    rarecontrol problem=ou_exit 'methods=[solve]' 'sensitivity=[eps,T]' 'curves=[level]'
    rarecontrol problem=ou_exit 'methods=[solve]' 'quantiles=[1e-6]' invert.key=eps invert.target=1e-6
    rarecontrol experiment=table3 size=quick      a paper's table and figures
    rarecontrol -m loss=hjb,log_variance seed=0,1,2 out=runs/sweep    a sweep
    rarecontrol report runs/sweep                 HTML, CSV and Markdown from run folders
    rarecontrol device cuda                       check and time a GPU against the CPU

  Give the same command and the same out again to resume a run that was stopped.

  methods: ${names:methods}
  losses: ${names:losses}

  Groups, chosen as group=option:
  $APP_CONFIG_GROUPS
  Settings, changed as key=value:
  $CONFIG
  Hydra's own flags: rarecontrol --hydra-help
