"""The privacy report: what is guaranteed, in fields and in words."""

from dataclasses import dataclass

NOT_COVERED = (
    "other runs on the same data, such as a hyperparameter search; the evaluation data and N, which are taken to "
    "be public; whatever the starting model has seen; the time and memory that training took"
)


@dataclass(frozen=True)
class PrivacyReport:
    """`noise_multiplier` and `sampling_rate` are the latest steps'. `epsilon` covers all of `history`."""

    epsilon: float
    delta: float
    noise_multiplier: float
    sampling_rate: float
    steps: int
    accountant: str
    history: list[dict[str, float]]
    target_epsilon: float | None
    unit: str
    dataset_size: int
    expected_batch_size: int
    per_sample_max_grad_norm: float
    clipping: str
    clipping_function: str
    gradient_noise_multiplier: float  # above `noise_multiplier` when statistics share the budget
    also_released: list[str]
    insecure_seed: bool
    log_raw_train_metrics: bool
    starting_model_epsilon: float | None

    def facts(self) -> list[tuple[str, str]]:
        facts = [
            ("Unit", self.unit),
            ("Adjacency", "adding or removing one unit"),
            (
                "Sampling",
                f"Poisson, q = {self.sampling_rate:.4g} (expected batch {self.expected_batch_size:,} of "
                f"N = {self.dataset_size:,}), {self.steps:,} steps",
            ),
            (
                "Noise",
                f"Gaussian, σ = {self.noise_multiplier:.4g}, with {self.clipping} {self.clipping_function} "
                f"clipping at C = {self.per_sample_max_grad_norm:g}",
            ),
            ("Accountant", f"{self.accountant} (an upper bound)"),
        ]
        if len(self.history) > 1:
            parts = ("{steps} at σ = {noise_multiplier:.4g}, q = {sampling_rate:.4g}".format(**p) for p in self.history)
            facts.append(("Steps", "; ".join(parts)))
        if self.also_released:
            facts.append(("Also charged", ", ".join(self.also_released)))
        facts.append(("Not covered", NOT_COVERED))
        if self.starting_model_epsilon is not None:
            facts.append(("Note", adds_up(self.starting_model_epsilon)))
        if self.insecure_seed:
            facts.append(("WARNING", "insecure_seed was set: whoever knows it can remove the noise"))
        if self.log_raw_train_metrics:
            facts.append(("WARNING", "log_raw_train_metrics was set: logs and checkpoints hold raw, un-noised metrics"))
        return facts

    def headline(self) -> str:
        if self.epsilon == float("inf"):
            return "No privacy: ε = inf, because steps were taken without noise."
        return f"(ε = {rounded_up(self.epsilon)}, δ = {self.delta:.3g})-differential privacy."

    def __str__(self) -> str:
        return "\n".join([self.headline(), *(f"  {name + ':':<14}{text}" for name, text in self.facts())])


def rounded_up(epsilon: float) -> str:
    """Four digits that never understate."""
    text = f"{epsilon:.4g}"
    return text if float(text) >= epsilon else f"{float(text) + 10.0 ** (int(f'{epsilon:e}'.split('e')[1]) - 3):.4g}"


def adds_up(epsilon: float) -> str:
    return (
        f"the starting model was trained privately with ε = {rounded_up(epsilon)}; if that was on the same data, "
        "ε adds up, and so does δ"
    )
