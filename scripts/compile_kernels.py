"""Compile every Triton kernel for real GPUs, without one, and check the code that comes out.

python scripts/compile_kernels.py sm_80 sm_90 sm_100 gfx942

The launchers run on meta tensors of GPT-2's and Llama-13B's shapes, and Triton's own argument binder gives each
launch's signature and hints. So what is compiled is what a GPU would be given.
"""

import itertools
import os
import re
import subprocess
import sys
import tempfile

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from flashdp_kernels.triton_backend import accumulate, chacha, cross_entropy, products

# The target, its shared memory per block in KiB, and its tensor-core instruction.
TARGETS = {
    "sm_80": (GPUTarget("cuda", 80, 32), 163, "mma.sync"),
    "sm_90": (GPUTarget("cuda", 90, 32), 227, "wgmma"),
    "sm_100": (GPUTarget("cuda", 100, 32), 227, "tcgen05.mma"),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64, "v_mfma"),
}
SHAPES = [(768, 3072), (50257, 768), (13824, 5120), (32000, 5120)]
LARGE_TENSORS = ("left", "right", "out", "total", "gradients", "logits")


def launch_all(records, tokens):
    def empty(*shape, dtype=torch.float32):
        return torch.empty(shape, dtype=dtype, device="meta")

    for (m, n), dtype in itertools.product(SHAPES, (torch.bfloat16, torch.float16, torch.float32)):
        left, right = empty(records, tokens, m, dtype=dtype), empty(records, tokens, n, dtype=dtype)
        stored = empty(records, m, n, dtype=dtype if dtype == torch.bfloat16 else torch.float32)
        products.record_gradients(left, right, stored)
        products.record_gradients(left, right, empty(records, m, n))  # a tied weight's is always fp32
        products.record_gradients(left, right, None)
        products.add_products(empty(m, n), left, right, empty(records))
        accumulate.add_scaled(empty(m, n), stored, empty(records))
        for cap in (0.0, 30.0):
            cross_entropy.in_place(left[0], empty(tokens, dtype=torch.long), empty(tokens), 1.0, cap)
    chacha.add_noise([empty(768), empty(13 * 10**9), empty(records)], 1.0, bytes(32))


def variants(target, records, tokens):
    """Each distinct compilation that the launchers ask for."""
    backend, found = make_backend(target), {}

    def record(kernel, *args, grid, warmup, **kwargs):
        assert len(grid) == 1 and grid[0] < 2**31
        if target.backend == "hip":
            kwargs.pop("maxnreg", None)  # as the launchers do on a ROCm build of torch
        binder = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound, specialization, options = binder(*args, **kwargs)
        options, signature, constants, hints = kernel._pack_args(backend, kwargs, bound, specialization, options)
        found[f"{kernel.__name__} {specialization}"] = (ASTSource(kernel, signature, constants, hints), options)

    run, JITFunction.run = JITFunction.run, record
    try:
        launch_all(records, tokens)
    finally:
        JITFunction.run = run
    return found


def kinds(found):
    """On AMD, Triton also marks each tensor that is under 2 GiB with an S. That cannot be turned off."""
    return {re.sub(r"'(D?)S'", r"'\1'", key) for key in found}


def registers_and_spills(compiled):
    if "amdgcn" in compiled.asm:
        text = compiled.asm["amdgcn"]
        return (int(re.search(rf"\.vgpr_{name}: +(\d+)", text)[1]) for name in ("count", "spill_count"))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL"))
    return registers, stack + local


def narrow_offsets(ttir):
    """The large tensors whose base pointer is ever advanced by less than a 64-bit offset."""
    for name in LARGE_TENSORS:
        if re.search(rf"%{name}: !tt\.ptr", ttir):
            bases = [f"%{name}", *re.findall(rf"(%\S+) = tt\.splat %{name} ", ttir)]
            uses = [use for base in bases for use in re.findall(rf"tt\.addptr {re.escape(base)},.*", ttir)]
            if not all(re.search(r"i64>? loc", use) for use in uses):
                yield name


def check(name):
    target, shared_limit, instruction = TARGETS[name]
    found = variants(target, 2, 1024)
    if any(kinds(variants(target, *size)) != kinds(found) for size in ((1, 1), (16, 77), (3, 2048))):
        yield f"{name}: a new batch size or length would recompile a kernel"
    for source, options in found.values():
        compiled = triton.compile(source, target=target, options=options.__dict__)
        code = compiled.asm.get("ptx") or compiled.asm["amdgcn"]
        operand, (registers, spills) = next(iter(source.signature.values())), registers_and_spills(compiled)
        label = f"{name} {source.name} {operand}"
        print(f"{label:48} {registers:3} registers, {spills} spills, {compiled.metadata.shared / 1024:3.0f} KiB shared")
        problems = {
            "spills registers": spills,
            "needs too much shared memory": compiled.metadata.shared > shared_limit * 1024,
            "has no tensor-core instruction": "left" in source.signature
            and "16" in operand
            and instruction not in code,
            "rounds to TF32": re.search(r"\.tf32|::tf32|_xf32", code),
            "uses atomics": "tt.atomic" in compiled.asm["ttir"],
            "has 32-bit offsets": list(narrow_offsets(compiled.asm["ttir"])),
        }
        yield from (f"{label} {problem}" for problem, is_present in problems.items() if is_present)


if __name__ == "__main__":
    failures = [failure for name in sys.argv[1:] or TARGETS for failure in check(name)]
    sys.exit("\n".join(failures) or 0)
