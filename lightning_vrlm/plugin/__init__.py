"""The Lightning plug-in: the only code that knows Lightning's Trainer.

Users meet `strategy.GossipStrategy` and `module.MinimaxModule`. The strategy hands Lightning's hooks to a `fit.Fit`,
which runs one call of `Trainer.fit`: a `MinimaxFit` or an `OrdinaryFit`, by the kind of module. `compat` holds every
use of a private Lightning name.

A function that is called a collective must be called by all processes, in the same order. The leader is the process of
rank 0.
"""
