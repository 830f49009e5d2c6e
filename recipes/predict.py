"""Score a table with a finished run. `python recipes/predict.py --help` lists the options."""

from lightning_vrlm.commands.predict import main

if __name__ == "__main__":
    main()
