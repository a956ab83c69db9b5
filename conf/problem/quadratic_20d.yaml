name: quadratic_20d
eps: 1.0
T: 1.0
dt: 0.006666666666666667  # 150 steps
