"""`hf-flashdp inspect`. It prints raw data, so it is for the data's owner alone."""

import itertools
from collections.abc import Sequence

from ..data.documents import Source, open_documents
from ..data.options import DataOptions
from ..recipes.parsing import Parser, whole_number

_KEYS = ("text_column", "prompt_column", "completion_column", "messages_column", "encoding")


def run(argv: Sequence[str]) -> None:
    parser = Parser(prog="hf-flashdp inspect", description="Show how a data file will be read. It prints raw data.")
    parser.add_argument("file")
    for key in (*_KEYS, "privacy_unit_column"):
        parser.add_argument(f"--{key}", help="as in train")
    parser.add_argument("--tokenizer_name", help="also count the records after tokenising, which is N")
    parser.add_argument("--block_size", type=whole_number, default=1024)
    parser.add_argument("--show", type=whole_number, default=3, help="how many rows to print")
    args = parser.parse_args(argv)
    options = DataOptions(**{key: getattr(args, key) for key in _KEYS}, block_size=args.block_size)
    with open_documents(Source(args.file), options, args.privacy_unit_column) as (documents, facts):
        first, count, units = list(itertools.islice(documents, max(args.show, 0))), 0, set()
        for document in itertools.chain(first, documents):
            count += 1
            if args.privacy_unit_column:
                units.add(document.unit)
    if not count:
        raise ValueError(f"{args.file} is empty once blank rows are left out. Check the file and the column.")
    facts["records"] = f"{count}" + (", before long ones are cut into blocks" if facts["kind"] == "text" else "")
    if args.privacy_unit_column:
        facts["units"] = str(len(units))
    if args.tokenizer_name:
        from ..data import tokenizing
        from ..recipes import models

        tokenizer = models.load_tokenizer(models.ModelOptions(tokenizer_name=args.tokenizer_name))
        with open_documents(Source(args.file), options, None) as (documents, _):
            blocks = sum(1 for _ in tokenizing.records(documents, facts["kind"], tokenizer, args.block_size, options))
        facts["tokenised"] = f"{blocks} records at block_size={args.block_size}"
    for name, fact in facts.items():
        print(f"{name + ':':11}{fact}")
    for number, document in enumerate(first, 1):
        parts = [repr(part) for part in (document.prompt, document.content) if part is not None]
        print(f"{number}. " + " -> ".join(part if len(part) <= 200 else part[:200] + "…" for part in parts))
