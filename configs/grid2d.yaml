# The algorithm as published, on a jittered grid, trained on a reference solution.
data:
  class_path: dcr_lightning.SyntheticData
  init_args:
    topology: grid2d
    n: 200
phase1:
  probes: gaussian
  num_samples: sqrt
  gamma: 0.01
  rho: auto
  calibrate: false
model:
  optimizer: adam
  target: cvxpylayers # or osqp, scs, a file of solutions, or null for the reference-free loss
  lr: 0.005
  max_updates: 30000
trainer:
  default_root_dir: runs/grid2d
