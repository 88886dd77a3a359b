"""A table without a text: its columns take the whole budget, and there is no language model."""

from pathlib import Path

from ..core.plan import Sampling
from ..core.randomness import Secret
from ..core.units import unit_name
from ..notices import say
from ..recipes.options import Options
from ..run.refusals import warn_of_weak_settings
from ..spending import storage, writer
from ..spending.figures import Figures
from ..spending.lock import locked
from . import counting, shares
from .options import Request
from .table import Table


def fit(options: Options, request: Request, table: Table) -> None:
    """Leaves the schema and its statement in `output_dir`."""
    if options.resume:
        raise ValueError("Without a text there is nothing to resume. To draw again, name the folder as the model.")
    folder = Path(str(options.training["output_dir"]))
    with locked(folder):
        privacy = options.counting_its_ledger().privacy
        voters = table.voters(privacy.privacy_unit_column)
        warn_of_weak_settings(privacy, Sampling(voters.count, voters.count))
        earlier = shares.earlier_runs(privacy)
        charge = shares.alone(request, privacy, voters.count, unit_name(None, voters.column), earlier)
        if not all(map(earlier.includes, storage.read_runs(folder).values())):
            say(f"{folder} holds an earlier private run. If it used the same data, name it in earlier_runs.")
        schema = counting.count(table, request, voters, charge, Secret.from_seed(privacy.insecure_seed), folder)

        figures = Figures(delta=charge.delta or 0, target_epsilon=privacy.target_epsilon)
        statement = storage.Statement(figures, earlier).covering([charge])
        with writer.staged(folder) as draft:
            schema.write(draft)
            writer.seal(draft, statement, lambda _: None)
            kept = () if options.model.overwrite_output_dir else (storage.SCHEMA_NAME, storage.REPORT_NAME)
            writer.move_model(draft, (), kept)
