"""Run both phases of DCR: python train.py fit --config configs/grid2d.yaml"""

from dcr_lightning._cli.lightning import run

if __name__ == "__main__":
    run()
