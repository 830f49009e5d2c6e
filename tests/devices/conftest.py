import os

# The simulated device cannot be taken out of a process again, so these run only by `make test-simulated` or `test-gpu`.
collect_ignore_glob = ["simulated.py"] if "VRLM_DEVICE" in os.environ else ["*.py"]
