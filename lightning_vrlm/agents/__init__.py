"""The agents that a process hosts, and their gradients. Nothing here knows of Lightning."""
