# Your own data. A relative path is looked for in the working directory, then beside this file.
data:
  class_path: dcr_lightning.FileData
  init_args:
    graph: sample/edges.csv # source, target and, optionally, weight
    observations: sample/observations.csv # a row per instance, a column per node; blank if missing
    design: null # optionally the matrix A, with a column per node
    alpha: 1.0
phase1:
  method: exact
model:
  optimizer: newton
  target: null # cvxpylayers adds the errors against a reference to the report
trainer:
  default_root_dir: runs/files
