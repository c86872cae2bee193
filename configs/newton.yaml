# The tuned path: an accurate Phase 1, then Newton's method, which needs no reference.
data:
  class_path: dcr_lightning.SyntheticData
  init_args:
    topology: grid2d
    n: 200
    instances: 16
phase1:
  method: learn
model:
  optimizer: newton
  target: null # cvxpylayers adds the errors against a reference to the report
trainer:
  default_root_dir: runs/newton
