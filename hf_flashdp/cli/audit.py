"""`hf-flashdp audit`."""

from collections.abc import Sequence

from ..arguments import PrivacyArguments
from ..audit import gradient_canaries
from ..recipes.parsing import Parser, whole_number
from ..spending.report import rounded_up


def run(argv: Sequence[str]) -> int:
    parser = Parser(prog="hf-flashdp audit", description=gradient_canaries.__doc__)
    parser.add_argument("--target_epsilon", "--epsilon", type=float, default=4.0)
    parser.add_argument("--target_delta", "--delta", type=float, default=1e-5)
    parser.add_argument("--canaries", type=whole_number, default=4000)
    parser.add_argument("--steps", type=whole_number, default=8)
    parser.add_argument("--sampling_rate", type=float, default=0.5)
    parser.add_argument("--confidence", type=float, default=0.99)
    parser.add_argument("--clipping", default="per_layer")
    parser.add_argument("--clipping_function", default="abadi")
    parser.add_argument("--dp_backend", default="auto")
    args = parser.parse_args(argv)
    if args.canaries < 100 or args.steps < 1 or not (0 < args.confidence < 1 and 0 < args.sampling_rate <= 1):
        raise ValueError("An audit needs 100 canaries or more, a step, and a confidence and sampling rate in (0, 1].")
    settings = ("target_epsilon", "target_delta", "clipping", "clipping_function", "dp_backend")
    privacy = PrivacyArguments(**{name: getattr(args, name) for name in settings})
    report, measured = gradient_canaries.attack(privacy, args.canaries, args.steps, args.sampling_rate, args.confidence)
    print(f"Claimed:  ε ≤ {rounded_up(report.epsilon)} at δ = {report.delta:g}")
    print(f"Measured: ε ≥ {measured:.3f}, with {args.confidence * 100:g}% confidence, from {args.canaries} canaries")
    if measured > report.epsilon:
        print("VIOLATION: the run leaks more than it claims. Do not train on private data with this installation.")
        return 1
    print("Consistent: the attack found no more leakage than is claimed. An audit can refute a claim, not prove it.")
    return 0
