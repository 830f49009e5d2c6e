"""Saves the comparison dashboard to W&B: `python recipes/dashboard.py --project NAME`."""

from lightning_vrlm.commands.dashboard import main

if __name__ == "__main__":
    main()
