"""A run tests the variants of the kernels that it uses, and no others. Triton's own binder says what a variant is."""

import sys

import pytest
import transformers
from peft import LoraConfig, get_peft_model

from flashdp_kernels import selftest
from tests.helpers import IS_SIMULATED, make_trainer, records, tiny

pytestmark = pytest.mark.skipif(not IS_SIMULATED, reason="the stand-in device shows each launch")


class Variants(transformers.TrainerCallback):
    """Those that the self-test launched, those that anything else did, and those that came untested."""

    def __init__(self, monkeypatch):
        from flashdp_kernels.triton_backend import self_tested
        from standin.device import Device

        self.tested, self.used, self.untested, self.tested_beforehand = set(), set(), set(), None
        monkeypatch.setattr(self_tested, "_VERDICTS", {})
        monkeypatch.setattr(Device.current, "triton", self.note)

    def note(self, kernel, run, grid, arguments):
        from triton.backends.compiler import GPUTarget
        from triton.compiler import make_backend
        from triton.runtime.jit import JITFunction, create_function_from_signature

        run(grid)
        if kernel.__name__ in ("add_noise_kernel", "key_stream_kernel"):  # tested once in a process, for every run
            return
        compiled = JITFunction(kernel.fn, **kernel.kwargs)
        bind = create_function_from_signature(
            compiled.signature, compiled.params, make_backend(GPUTarget("cuda", 90, 32))
        )
        variant, frame = f"{kernel.__name__} {bind(**arguments)[1]}", sys._getframe()
        while frame and frame.f_code is not selftest.failure_of.__code__:
            frame = frame.f_back
        (self.tested if frame else self.used).add(variant)
        self.untested |= {variant} - self.tested

    def on_step_begin(self, *_, **__):
        self.tested_beforehand = self.tested_beforehand or set(self.tested)


def llama():
    return tiny(
        "llama", num_hidden_layers=1, hidden_size=160, head_dim=80, num_key_value_heads=2, intermediate_size=160
    )


@pytest.mark.parametrize(
    ("build", "precision", "clipping"),
    [
        (llama, "bf16", "per_layer"),
        (lambda: tiny(num_hidden_layers=1), "fp16", "flat"),
        (lambda: get_peft_model(tiny("llama", num_hidden_layers=1), LoraConfig()), "bf16", "per_layer"),
    ],
    ids=["llama", "gpt2", "lora"],
)
def test_the_variants_that_a_run_uses_are_tested_before_its_first_step(
    tmp_path, monkeypatch, capsys, build, precision, clipping
):
    variants, args = Variants(monkeypatch), {precision: True, "gradient_accumulation_steps": 1}
    make_trainer(tmp_path, build(), records((6, 5)), {"clipping": clipping}, args, callbacks=[variants]).train()
    assert len(variants.used) > 5 and variants.untested == set()
    assert variants.tested_beforehand == variants.tested == variants.used
    assert "testing each against PyTorch" in capsys.readouterr().err


def test_a_variant_that_only_a_later_record_needs_is_tested_at_its_first_use(tmp_path, monkeypatch):
    variants = Variants(monkeypatch)
    make_trainer(tmp_path, tiny(num_hidden_layers=1), records((5, 5, 60, 60)), callbacks=[variants]).train()
    assert variants.untested == set() and variants.tested_beforehand < variants.tested == variants.used
