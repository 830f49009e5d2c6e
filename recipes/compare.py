"""Draws figures and tables from run folders: `python recipes/compare.py SWEEP_DIR`."""

from lightning_vrlm.commands.compare import main

if __name__ == "__main__":
    main()
