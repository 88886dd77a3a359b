"""`hf-flashdp synthesize`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..notices import rounded_up
from ..recipes import samples_file
from ..recipes.options import read_keys
from ..synthetic import output, synthesis
from ..synthetic.drawing import ATTEMPTS
from ..synthetic.options import SynthesisOptions


def run(argv: Sequence[str]) -> None:
    values, flags = read_keys(argv, "synthesize", [SynthesisOptions])
    if not values.get("output_file"):
        raise ValueError("output_file is not set. Say where the table should go, as in --output_file synthetic.csv.")
    if (made := synthesis.run(values, flags)) is None:
        return
    path = Path(str(values["output_file"]))
    print(f"{made.statement['statement']}\n\nRows:      {len(made.rows):,}")
    if "columns_epsilon" in made.statement:
        _print_budget(made.statement)
    if made.empty or made.cut_off:
        print(
            f"Kept:      {made.empty:,} empty and {made.cut_off:,} cut off, after up to {ATTEMPTS} attempts each. "
            "Train for longer, or raise --max_new_tokens"
        )
    print(made.quality or "Quality:   not measured. Give a public --validation_file")
    print(f"\nThe table is in {path}, and its statement in {samples_file.statement_beside(path)}.")
    if output.picture_beside(path).is_file():
        print(f"{output.picture_beside(path)} sets its columns beside the validation rows'.")


def _print_budget(statement: Mapping[str, Any]) -> None:
    words = f"Budget:    the columns alone would cost ε = {rounded_up(statement['columns_epsilon'])}"
    if other := statement["other_epsilon"]:
        words += f", and training and any earlier runs alone ε = {rounded_up(other)}"
    print(words)
