"""How a private run is built from its plan. `PrivateRun` and `DPTrainer` both go through here.

Read in this order: `run.py` owns the plan and the ledger, `steps.py` assembles `core.step.PrivateStep`,
`checked_clipper.py` chooses how records pass through the model, and `scope.py` keeps them out of the logs.
"""
