"""The guarantee: a whole, correct and slow DP-SGD that imports no Hugging Face library.

Start at `step.py`. The parts of a step, in order:

- `plan.py` fixes N, q, σ, C and the steps, before the first step.
- `draws.py` samples (`sampling.py`) the privacy units (`units.py`, `identity.py`) and reads their records.
- `clipper.py` clips each unit's gradient in each group (`groups.py`), and adds it to the sums (`accumulators.py`).
  `state.py` undoes whatever a record left in the model.
- `ledger.py` counts the step. `accounting/` turns such counts into ε.
- `noise.py` adds the noise. Its key, like the draw's, comes from `randomness.py`.

`statistics.py` and `evaluation.py` release noised figures other than the gradient.
"""
