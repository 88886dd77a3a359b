"""Compile every Triton kernel for real GPUs, without one, and check the code that comes out.

python scripts/compile_kernels.py sm_75 sm_80 sm_90 sm_100 gfx942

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

from flashdp_kernels import Activation, Clip, NormForm, Outer, SharedGram
from flashdp_kernels.triton_backend import (
    accumulate,
    chacha,
    clipped_products,
    cross_entropy,
    gated,
    gram,
    norm,
    products,
    rotary,
    squares,
)

# The target, its shared memory per block in KiB, and its tensor-core instruction, with the one for thin tiles.
TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), 64, "mma.sync"),
    "sm_80": (GPUTarget("cuda", 80, 32), 163, "mma.sync"),
    "sm_90": (GPUTarget("cuda", 90, 32), 227, "wgmma|mma.sync"),
    "sm_100": (GPUTarget("cuda", 100, 32), 227, "tcgen05.mma|mma.sync"),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64, "v_mfma"),
}
SHAPES = [(768, 3072), (50257, 768), (13824, 5120), (16, 2048), (2048, 8), (777, 131)]
HEADS = [(12, 12, 64), (32, 8, 128)]
LARGE_TENSORS = ("left", "right", "out", "total", "values", "other_total", "other_values", "logits")
LARGE_TENSORS += ("x", "dy", "dx", "q", "k", "q_out", "k_out", "gate", "up", "d_gate", "d_up")
DTYPES = (torch.bfloat16, torch.float16, torch.float32)


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def launch_clipping(records, tokens):
    clip = Clip(empty(9), 0.0, empty(records), 1.0, empty(9, records), empty(records))
    for (m, n), dtype in itertools.product(SHAPES, DTYPES):
        if dtype == torch.float16 and m in (777, 13824):  # it compiles as bf16 does, which the other shapes show
            continue
        left, right = empty(records, tokens, m, dtype=dtype), empty(records, tokens, n, dtype=dtype)
        stored = empty(records, m, n, dtype=dtype if dtype == torch.bfloat16 else torch.float32)
        for bias in (None, left) if m < 50000 else (None,):
            products.record_gradients(left, right, None, bias)
            found, sums = products.record_gradients(left, right, stored, bias)
            squares.measure(stored, False, bias, True)
            accumulate.clip_and_add(clip, 3, 0, found, empty(m, n), stored, None if sums is None else empty(m), sums)
        for bias in (None, left) if m < 50000 else (None,):
            short = [values[:, : gram.MOST_TOKENS].contiguous() for values in (left, right)]
            shared = SharedGram()
            for place in (shared, shared, None) if m in (768, 777) else (None,):  # kept, then known, then neither
                bounds, sums = gram.bound_squares(Outer(*short, place), bias)
            for least_tiles in (0, 10**6) if m * n <= clipped_products.LARGEST else ():
                bias_total = None if bias is None else empty(m)
                clipped_products.clip_and_add(clip, 3, 0, bounds, empty(m, n), *short, bias_total, sums, least_tiles)
        for least_tiles in (0, 10**6):
            products.add_products(empty(m, n), left, right, empty(records), least_tiles)
        accumulate.add_scaled(empty(m, n), stored, empty(records))
        accumulate.clip_and_add(clip, 3, 0, found)
        for cap in (0.0, 30.0) if m > 10000 else ():
            cross_entropy.in_place(left[0], empty(tokens, dtype=torch.long), empty(tokens), 1.0, cap)
    left, right = empty(records, tokens, 50257, dtype=torch.bfloat16), empty(records, tokens, 768, dtype=torch.bfloat16)
    products.record_gradients(left, right, empty(records, 50257, 768))  # a tied weight's is in fp32


def launch_layers(records, tokens):
    for dtype in DTYPES:
        for width, centred in ((128, False), (768, True), (4096, False), (8192, False), (8192, True)):
            x, weight, form = empty(records, tokens, width, dtype=dtype), empty(width), NormForm(centred, 1e-5)
            norm.forward(x, weight, weight if centred else None, form, dtype)
            norm.backward(x, x, weight, form, 1, False, False)
            _, d_weight, d_bias = norm.backward(x, x, weight, form, records, True, centred)
            squares.measure(d_weight, True, d_bias, True)
        for activation in Activation:
            gated.backward(x, x, gated.forward(x, x, activation), activation)
        for (q_heads, k_heads, width), back in itertools.product(HEADS, (False, True)):
            q, k = (empty(records, tokens, heads, width, dtype=dtype).transpose(1, 2) for heads in (q_heads, k_heads))
            rotary.rotate(q, k, empty(1, tokens, width), empty(1, tokens, width), (q, k), back)


def launch_all(target, records, tokens):
    if (target.backend, target.arch) != ("cuda", 75):  # a T4 is given the noise kernel alone
        launch_clipping(records, tokens)
        launch_layers(records, tokens)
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
        launch_all(target, records, tokens)
    finally:
        JITFunction.run = run
    return found


def loads_across_records(ttgir):
    """Whether one loop multiplies, and fetches ahead. In nested loops, the fetching stops at each record's end."""
    loops = re.findall(r"^( +)\S.* = scf\.for .*\n((?:\1 .*\n)+)", ttgir, re.MULTILINE)
    (body,) = (body for _, body in loops if re.search(r"tt\.dot|warp_group_dot |tc_gen5_mma", body))
    return "scf.for" not in body and "async_copy_global_to_local" in body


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


def chains_its_products(ttir):
    """Whether a product adds to an earlier one inside the tensor cores, which the Gram norm's bound rules out."""
    zeros = re.findall(r"(%\S+) = arith\.constant dense<0\.0+e\+00>", ttir)
    return any(start not in zeros for start in re.findall(r"tt\.dot %\S+, %\S+, (%\w+)", ttir))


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
        is_thin = options.num_warps < 8
        problems = {
            "spills registers": spills,
            "needs too many registers": target.backend == "cuda" and registers * 32 * options.num_warps > 2**16,
            "needs too much shared memory": compiled.metadata.shared > shared_limit * 1024,
            "has no tensor-core instruction": "left" in source.signature
            and "16" in operand
            and not re.search(instruction if is_thin else instruction.split("|")[0], code),
            "rounds to TF32": re.search(r"\.tf32|::tf32|_xf32", code),
            "chains its products": source.name == "gram_kernel" and chains_its_products(compiled.asm["ttir"]),
            "drains its pipeline": source.name.endswith("products_kernel")
            and target.backend == "cuda"
            and not is_thin
            and "16" in operand
            and not loads_across_records(compiled.asm["ttgir"]),
            "uses atomics": "tt.atomic" in compiled.asm["ttir"],
            "has 32-bit offsets": list(narrow_offsets(compiled.asm["ttir"])),
        }
        yield from (f"{label} {problem}" for problem, is_present in problems.items() if is_present)


if __name__ == "__main__":
    failures = [failure for name in sys.argv[1:] or TARGETS for failure in check(name)]
    sys.exit("\n".join(failures) or 0)
