# Fill a 512 x 512 grid from 1% of its nodes. Nothing of size n squared is built.
data:
  class_path: dcr_lightning.SyntheticData
  init_args:
    topology: grid2d
    n: 262144
    observed: 0.01
phase1:
  method: exact
model:
  optimizer: newton
trainer:
  default_root_dir: runs/large_grid
