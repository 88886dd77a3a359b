"""Clipping each unit's gradient, for a whole micro-batch in one backward pass.

A unit is what the guarantee protects: one record, or with user-level privacy, the records of one user. A row is one
record's place in a micro-batch. A group is a set of parameters that are clipped together.

Read in this order: `batches.py` cuts a draw into micro-batches, `clipper.py` runs one through the model, `rules/` gives
each layer's per-unit gradients, and `tape.py` clips them and adds them to the sums.
"""
