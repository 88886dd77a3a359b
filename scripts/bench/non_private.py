"""Ordinary training with DPTrainer's head, matrix products and layouts: no per-record gradients, norms or noise.

The gap between this and DPTrainer is the price of privacy alone.
"""

import torch

from flashdp_kernels import Outer, Rows, Summed
from hf_flashdp import DPTrainer
from hf_flashdp.clipping.tape import Tape


class SummingTape(Tape):
    def deliver(self, gradients):
        for name, gradient in gradients.items():
            total, weight = self.plan.total_of(name), self.plan.weight / self.plan.loss_scale
            if isinstance(gradient, Outer):
                left, right = gradient.left.flatten(0, 1).T, gradient.right.flatten(0, 1)
                if left.dtype == torch.float32:
                    total.addmm_(left, right, alpha=weight)
                else:
                    total.add_(left @ right, alpha=weight)
            elif isinstance(gradient, Rows):
                total.index_add_(0, gradient.ids.flatten(), gradient.values.flatten(0, 1).float(), alpha=weight)
            elif isinstance(gradient, Summed):
                total.add_(gradient.values.sum((0, 1), dtype=torch.float32).view_as(total), alpha=weight)
            else:
                total.add_(gradient.values.sum(0), alpha=weight)

    def deliver_stream(self, names, stream):
        for _, gradients in stream():
            self.deliver(gradients)


class NonPrivateTrainer(DPTrainer):
    """Use with noise_multiplier=0. In a pipeline, the head must not be tied."""

    def _begin_session(self):
        super()._begin_session()
        clipper = self._session.clipper
        clipper.open = lambda batch: SummingTape(clipper.plan, batch.to(self.args.device))


class AlternatingTrainer(DPTrainer):
    """Even steps are private and odd ones are not, for a model too large to hold twice."""

    def training_step(self, *args, **kwargs):
        clipper, step, is_private = self._session.clipper, self._session.step, self.state.global_step % 2 == 0
        clipper.open = lambda batch: (Tape if is_private else SummingTape)(clipper.plan, batch.to(self.args.device))
        step.noise_multiplier = float(is_private)
        return super().training_step(*args, **kwargs)
