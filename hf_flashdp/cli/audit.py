"""`hf-flashdp audit`."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from ..arguments import PrivacyArguments
from ..audit import gradient_canaries
from ..audit.one_run import Attack, ceiling
from ..audit.plot import write_plot
from ..audit.recipe_audit import RecipeAudit, usual_canaries
from ..notices import rounded_up, say
from ..parallel import world
from ..recipes import dry_run, options
from ..recipes.parsing import Parser, true_or_false, whole_number
from ..report.privacy_report import PrivacyReport
from ..spending import reader

_USAGE = "hf-flashdp audit [RECIPE.yaml] [--key value ...]"
_DESCRIPTION = """With a recipe, or with the flags of `hf-flashdp train`, this plants made-up canaries in your data,
trains your model with your settings, and attacks it. That spends ε, and keeps no model. With neither, it tests this
installation's sampling, clipping and noise on a small model of its own."""
_SIGNS_OF_A_RECIPE = {"--train_file", "--dataset_name", "--model_name_or_path", "--output_dir", "--compare"}
_DO_NOT_SHARE = "Outside the guarantee: do not share"


def run(argv: Sequence[str]) -> int:
    parser = Parser(prog="hf-flashdp audit", usage=_USAGE, description=_DESCRIPTION)
    parser.add_argument("--canaries", type=whole_number, help="a tenth of N, from 100 to 1,000; 4,000 in the self-test")
    parser.add_argument("--confidence", type=float, default=0.99, help="of the lower bound on ε; 0.99 by default")
    compare = "also attack the same run without privacy. What that shows is outside the guarantee"
    parser.add_argument("--compare", type=true_or_false, nargs="?", const=True, default=False, help=compare)
    if len(argv) > 1 and argv[0] == "--compare" and argv[1].endswith((".yaml", ".yml")):
        argv = [argv[1], argv[0], *argv[2:]]
    flags = {argument.split("=")[0].replace("-", "_").replace("__", "--", 1) for argument in argv}
    has_recipe = bool(argv and not argv[0].startswith("-")) or bool(flags & _SIGNS_OF_A_RECIPE)
    if has_recipe:
        parser.allow_abbrev = False
        args, rest = parser.parse_known_args(argv)
        if not rest:
            parser.error("--compare needs a recipe to audit")
    else:
        args, rest = _with_self_test_flags(parser).parse_args(argv), []
    if (args.canaries is not None and args.canaries < 100) or not 0 < args.confidence < 1:
        raise ValueError("An audit needs 100 canaries or more, and a confidence between 0 and 1.")
    return _audit_recipe(args, rest) if has_recipe else _self_test(args)


def _with_self_test_flags(parser: Parser) -> Parser:
    group = parser.add_argument_group("the self-test")
    group.add_argument("--target_epsilon", "--epsilon", type=float, default=4.0)
    group.add_argument("--target_delta", "--delta", type=float, default=1e-5)
    group.add_argument("--steps", type=whole_number, default=8)
    group.add_argument("--sampling_rate", type=float, default=0.5)
    group.add_argument("--clipping", default="per_layer")
    group.add_argument("--clipping_function", default="abadi")
    group.add_argument("--dp_backend", default="auto")
    return parser


def _self_test(args: argparse.Namespace) -> int:
    if args.steps < 1 or not 0 < args.sampling_rate <= 1:
        raise ValueError("An audit needs a step, and a sampling rate in (0, 1].")
    settings = ("target_epsilon", "target_delta", "clipping", "clipping_function", "dp_backend")
    privacy = PrivacyArguments(**{name: getattr(args, name) for name in settings})
    canaries = args.canaries or 4000
    report, least, findings = gradient_canaries.attack(
        privacy, canaries, args.steps, args.sampling_rate, args.confidence
    )
    print(_claim_beside(report, least, args.confidence, canaries))
    for name, measured, holds in findings:
        print(f"{name + ':':10}{measured}{'' if holds else '. That is NOT what the claim rests on'}")
    return _verdict(least <= report.epsilon and all(finding.holds for finding in findings))


def _audit_recipe(args: argparse.Namespace, flags: Sequence[str]) -> int:
    recipe = options.parse(flags, "audit")
    recipe.training.pop("resume_from_checkpoint", None)
    recipe = recipe.counting_its_ledger()
    if recipe.model.dry_run:
        if units := recipe.model.num_records or recipe.data.max_train_samples:
            recipe.model.num_records = units + (args.canaries or usual_canaries(units))
        dry_run.run(recipe)
        return 0
    audit, folder = RecipeAudit(recipe, args.canaries, args.confidence), Path(str(recipe.training["output_dir"]))
    canaries = len(audit.canaries.ids)
    say(
        f"this audit trains on your data, so it spends ε as a real run does, on the ledger in {folder}. It resumes "
        f"nothing and keeps no model. Its {canaries} canaries count in N, so σ and the steps may differ from train's."
    )
    if recipe.privacy.target_epsilon is None and recipe.privacy.noise_multiplier is None:
        say("it spends all that max_total_epsilon has left. To keep some for training, give it a target_epsilon.")
    report, attack = audit.with_privacy()
    if world.rank() == 0:
        _tell_of_private_run(report, attack, args.confidence, canaries, folder)
        if not args.compare:
            print("This is one attack, on made-up text. --compare shows what it finds without privacy.")
    if args.compare:
        ordinary = audit.without_privacy(report.delta)
        if world.rank() == 0:
            _tell_of_ordinary_run(report, attack, ordinary, folder)
    world.leave()
    return int(attack.epsilon > report.epsilon)


def _tell_of_private_run(report: PrivacyReport, attack: Attack, confidence: float, canaries: int, folder: Path) -> None:
    has_noise, plot = math.isfinite(report.epsilon), folder / "audit.png"
    title = "A membership attack on the canaries" if has_noise else _DO_NOT_SHARE
    write_plot(plot, title, report, {"with privacy" if has_noise else "without noise": attack})
    print(_claim_beside(report, attack.epsilon, confidence, canaries))
    print(f"Attack:   {_success(attack)}\nPlot:     {plot}")
    total = reader.spent_in(str(folder)).of_training_data.total(report.delta).epsilon
    spent = f"ε = {rounded_up(report.epsilon)}"
    if total is not None and rounded_up(total) != rounded_up(report.epsilon):
        spent += f", and {rounded_up(total)} with the earlier runs on its ledger"
    print(f"Spent:    {spent}. On this data, count it in later runs: --earlier_runs {folder}")
    if (most := ceiling(canaries, report.delta, confidence)) > report.epsilon:
        _verdict(attack.epsilon <= report.epsilon)
    else:
        print(
            f"Within the claim, but no test of it: a perfect attack on {canaries} canaries would show {most:.2f}. "
            "Judge by the attack's success, or audit at a lower target_epsilon."
        )
    if report.insecure_seed or report.log_raw_train_metrics or not has_noise:
        print(
            "With insecure_seed, log_raw_train_metrics or no noise, this run is outside the guarantee: do not share it."
        )


def _tell_of_ordinary_run(report: PrivacyReport, private: Attack, ordinary: Attack, folder: Path) -> None:
    print("\nWithout privacy. These lines and their plot are OUTSIDE THE GUARANTEE: do not share them.")
    print(f"Measured: ε ≥ {ordinary.epsilon:.3f}\nAttack:   {_success(ordinary)}")
    if not ordinary.epsilon:
        print("The attack is too weak for these settings, so it shows little. Try more epochs or canaries.")
    plot = Path(f"{folder.resolve()}-outside-the-guarantee.png")  # not in the folder, which may come to be shared
    write_plot(plot, _DO_NOT_SHARE, report, {"with privacy": private, "without privacy": ordinary})
    print(f"Plot:     {plot}")


def _claim_beside(report: PrivacyReport, least: float, confidence: float, canaries: int) -> str:
    return (
        f"Claimed:  ε ≤ {rounded_up(report.epsilon)} at δ = {rounded_up(report.delta, 3)}\n"
        f"Measured: ε ≥ {least:.3f}, with {confidence * 100:g}% confidence, from {canaries} canaries"
    )


def _success(attack: Attack) -> str:
    auc, found = attack.auc_interval(0.95), attack.true_positive_interval(0.01, 0.95)
    return (
        f"{attack.right} of {attack.guesses} guesses are right. AUC {attack.auc:.2f}, where guessing gives 0.5. "
        f"At 1% false positives, it finds {attack.true_positive_rate(0.01):.0%} of the members.\n"
        f"{'':10}With 95% confidence, the AUC is {auc[0]:.2f} to {auc[1]:.2f}, and that share {found[0]:.0%} to "
        f"{found[1]:.0%}. More --canaries narrow both."
    )


def _verdict(holds: bool) -> int:
    if holds:
        print(
            "Consistent: the attack found no more leakage than is claimed. An audit can refute a claim, not prove it."
        )
    else:
        print("VIOLATION: the run does not keep to its claim. Do not train on private data with this installation.")
    return int(not holds)
