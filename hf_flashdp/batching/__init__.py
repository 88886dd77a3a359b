"""Chooses how records pass through a model, so that none can affect another's gradient.

There are three paths, fastest first:

- Padded batches (`check.padded`), for code that is on the list (`listed.py`). A model with foreign code
  (`permission.py`) needs the user's word too, as `records_are_independent=True`.
- Vectorised (`vectorising.py`): records under `torch.func.vmap`, where the code sees one at a time.
- Alone (`check.alone`): one record a pass, by plain autograd, which is the definition.

The passes that are run here use made-up records only (`trials.py`). `run/checked_clipper.py` tries the paths in turn.
"""
