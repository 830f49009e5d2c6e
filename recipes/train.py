"""Train one of the paper's problems. `python recipes/train.py --help` lists the options."""

from lightning_vrlm.commands.train import main

if __name__ == "__main__":
    main()
