# 256 instances, divided among all the GPUs of a machine.
# With no GPU, add --trainer.devices 2 for two ranks on the CPU.
data:
  class_path: dcr_lightning.SyntheticData
  init_args:
    topology: grid2d
    n: 1000
    instances: 256
phase1:
  method: exact
model:
  optimizer: newton
trainer:
  accelerator: auto
  strategy: ddp
  devices: auto
  num_nodes: 1
  default_root_dir: runs/multi_gpu
