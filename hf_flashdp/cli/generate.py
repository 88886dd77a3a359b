"""`hf-flashdp generate`."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

from ..data.options import QUOTINGS, DataOptions
from ..data.prompts import Framing, Prompt, prompt_reading, prompts_in
from ..data.sources import Source
from ..notices import say
from ..recipes import samples_file, tables
from ..recipes.generation import SamplingOptions, load_sampler
from ..recipes.parsing import Parser, true_or_false, whole_number, with_escapes


def run(argv: Sequence[str]) -> None:
    args = _parser().parse_args(argv)

    from ..recipes.export import SCHEMA_NAME

    options = SamplingOptions(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(SamplingOptions)}
    )
    inputs = Source(args.prompts_file).paths() if args.prompts_file else []
    if args.output_file:
        samples_file.refuse_to_replace(args.output_file, inputs)
    sampler = load_sampler(args.folder, options, args.dtype, args.use_cpu, args.prompt_separator, args.chat_template)
    statement = samples_file.statement_for(args.folder, sampler.model)
    prompts = partial(_prompts, args, sampler.framing, notices := set[str]())
    count = sum(1 for _ in map(sampler.tokens, prompts()))  # so that a bad one fails at once
    for notice in sorted(notices):
        say(f"{args.prompts_file}: {notice}")
    if not count:
        raise ValueError(f"{args.prompts_file} is empty once blank rows are left out. Check the file and the column.")
    if not args.prompts_are_public:
        if args.prompts_file and Path(args.folder, SCHEMA_NAME).is_file():
            raise ValueError(
                f"{args.folder} learnt a table, of which no copy is kept, so the prompts cannot be checked against it. "
                "Sample with `hf-flashdp synthesize`, or, if they come from no private data, set --prompts_are_public."
            )
        if not sampler.refuse_training_prompts(prompts(), args.cache_dir) and args.prompts_file:
            say(
                "no cache holds the training records, so the prompts are not checked against them. They must be public."
            )
    if options.is_greedy and options.num_samples > 1:
        say("without sampling, all the samples of a prompt are the same. Set a --temperature above 0.")
    samples = tqdm(sampler.samples(prompts()), total=count * options.num_samples, unit=" samples")
    if args.output_file:
        beside = samples_file.write(args.output_file, samples, statement)
        print(f"{statement['statement']}\nThe samples are in {args.output_file}, and this statement in {beside}.")
    else:
        for sample in samples:
            tqdm.write(tables.as_line(sample), sys.stdout, end="")
        say(str(statement["statement"]))


def _parser() -> Parser:
    parser = Parser(
        prog="hf-flashdp generate",
        usage="%(prog)s FOLDER [--prompt TEXT | --prompts_file FILE] [--output_file FILE] [--key value ...]",
        description="Sample text from a trained model. Samples inherit its ε only if the prompts are public.",
        epilog='example: hf-flashdp generate runs/notes --prompt "Patient" --num_samples 100 --output_file notes.jsonl',
    )
    parser.add_argument("folder", metavar="FOLDER", help="a model or a LoRA adapter, as train saves them")
    parser.add_argument(
        "--output_file", type=Path, help="CSV, Parquet or JSON Lines, by its name. Without it, they are printed."
    )
    prompts = parser.add_argument_group("prompts")
    given = prompts.add_mutually_exclusive_group()
    given.add_argument("--prompt", action="append", help="It can be repeated. A model of plain text needs none.")
    given.add_argument("--prompts_file", help="A prompt on each line, or any data that train reads.")
    prompts.add_argument("--prompt_column", help="The default is training's, prompt, instruction, messages or text.")
    for name in ("encoding", "sheet"):
        prompts.add_argument(f"--{name}", help="As in train.")
    prompts.add_argument("--quoting", type=str.lower, choices=QUOTINGS, default="auto")
    prompts.add_argument("--skip_spaces", type=true_or_false)
    public = "Allow prompts that are found among the training records."
    prompts.add_argument("--prompts_are_public", type=true_or_false, nargs="?", const=True, default=False, help=public)
    prompts.add_argument("--cache_dir", help="Where those records are looked for. The default is training's.")
    framing = prompts.add_mutually_exclusive_group()
    framing.add_argument(
        "--prompt_separator", type=with_escapes, help="In place of the framing that is stored with the model."
    )
    framing.add_argument("--chat_template", help="Likewise: a Jinja template or its file.")
    sampling = parser.add_argument_group("sampling")
    for field in dataclasses.fields(SamplingOptions):
        words = field.metadata["help"] + ("" if field.default is None else f" Default: {field.default}.")
        if field.type is bool:
            sampling.add_argument(
                f"--{field.name}", type=true_or_false, nargs="?", const=True, default=True, help=words
            )
        else:
            kind = float if field.type is float else whole_number
            sampling.add_argument(f"--{field.name}", type=kind, default=field.default, metavar="N", help=words)
    sampling.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32", help="Of the weights.")
    sampling.add_argument("--use_cpu", type=true_or_false, nargs="?", const=True, default=False)
    return parser


def _prompts(args: argparse.Namespace, framing: Framing, notices: set[str]) -> Iterator[Prompt]:
    if args.prompts_file:
        options = DataOptions(**{key: getattr(args, key) for key in ("encoding", "sheet", "quoting", "skip_spaces")})
        reading = prompt_reading(options, args.prompt_column, framing)
        yield from prompts_in(Source(args.prompts_file), reading)
        notices |= reading.notices
        return
    if args.prompt is None and framing.kind != "text":
        raise ValueError(f"{args.folder} learnt to answer prompts. Give --prompt or --prompts_file.")
    yield from (Prompt("The prompt", text) for text in args.prompt or [""])
