"""Small Triton kernels on the emulator against torch on the CPU, and planted faults that must be caught."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import triton
import triton.language as tl
from cuda_emulator import report
from cuda_emulator.gpus import GPUS
from cuda_emulator.runtime import emulated_cuda
from torch.testing import assert_close


@pytest.fixture(autouse=True)
def cuda():
    """Every test runs on the emulator, and must leave no findings behind."""
    torch.manual_seed(0)
    report.totals.clear()
    report.findings.clear()
    with emulated_cuda():
        yield
    assert not report.findings


def launch(kernel, *arguments, programs=1, **options):
    """Run the kernel on copies of the tensors, and return the last of those."""
    copies = [value.cuda() if torch.is_tensor(value) else value for value in arguments]
    kernel[(programs,)](*copies, **options)
    return [value for value in copies if torch.is_tensor(value)][-1].cpu()


@triton.jit
def recombine(keys, scores, owners, best, out, frames, barrier: tl.constexpr):
    """For each frame, find every candidate's best rival with the same key, through a table with linear probing."""
    i, table = tl.arange(0, 128), tl.program_id(0) * 128
    for frame in range(frames):
        tl.store(owners + table + i, -1)
        tl.store(best + table + i, 0)
        tl.debug_barrier()
        row = (tl.program_id(0) * frames + frame) * 128 + i
        key = tl.load(keys + row)
        slot, searching = table + key % 16, 1
        while searching > 0:  # Triton 3.8 fails to compile this if it carries the mask instead of its reduction.
            owner = tl.atomic_cas(owners + slot, tl.full((128,), -1, key.dtype), key, sem="relaxed")
            taken = ((owner != -1) & (owner != key)).to(tl.int32)
            slot, searching = slot + taken, tl.max(taken)
        tl.atomic_max(best + slot, tl.load(scores + row), sem="relaxed")
        if barrier:
            tl.debug_barrier()
        tl.store(out + row, tl.load(best + slot))
        tl.debug_barrier()


@pytest.mark.parametrize(("dtype", "barrier"), [(torch.int32, True), (torch.int64, True), (torch.int64, False)])
def test_recombination_in_a_hash_table(dtype, barrier):
    keys, scores = (torch.randint(limit, (3, 5, 128), dtype=dtype) for limit in (40, torch.iinfo(dtype).max))
    found = launch(recombine, keys, scores, keys[:, 0] * 0, keys[:, 0] * 0, keys * 0, 5, barrier, programs=3)
    if barrier:
        assert_close(found, (scores[..., None, :] * (keys[..., None] == keys[..., None, :])).amax(-1))
    else:
        assert {kind for kind, *_ in report.findings} == {"loads_beside_atomics"}
        report.findings.clear()


@triton.jit
def collectives(values, out):
    i = tl.arange(0, 256)
    x = tl.load(values + i, cache_modifier=".cg")
    tl.store(out + i, tl.sort(x), eviction_policy="evict_first")
    tl.store(out + 256 + i, tl.cumsum(x.to(tl.float32), 0), cache_modifier=".cs")
    tl.store(out + 512 + tl.arange(0, 8), tl.topk(x, 8))
    tl.store(out + 520 + tl.arange(0, 4), tl.histogram(x.to(tl.int32) & 3, 4))
    tl.atomic_add(out + 524 + i % 2, x)
    tl.store(out + 526, tl.argmax(x, 0))


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64, torch.float32, torch.float16, torch.bfloat16])
def test_collectives(dtype):
    x = torch.randint(-5, 6, (256,)).to(dtype)
    parts = x.sort()[0], x.float().cumsum(0), x.topk(8)[0], (x.int() & 3).bincount(), x.view(-1, 2).sum(0)
    assert_close(launch(collectives, x, x.new_zeros(527)), torch.cat([*parts, x.argmax()[None]]).to(dtype))


@triton.jit
def elementwise(left, right, out, function: tl.constexpr):
    i = tl.arange(0, 512)
    tl.store(out + i, function(tl.load(left + i), tl.load(right + i)))


@triton.jit
def mixed_floats(a, b):
    wide = tl.log(tl.exp(a.to(tl.float32)) + 1) / tl.sqrt(tl.abs(b).to(tl.float32)) + tl.log2(tl.abs(a).to(tl.float32))
    return tl.where(a > b, wide.to(a.dtype), tl.maximum(a * b, a - b) * (9 * a).to(tl.int32))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_floats(dtype):
    a, b = torch.randn(2, 512).to(dtype)
    wide = (a.float().exp() + 1).log() / b.abs().float().sqrt() + a.abs().float().log2()
    expected = torch.where(a > b, wide.to(dtype), torch.maximum(a * b, a - b) * (9 * a).int())
    assert_close(launch(elementwise, a, b, a, mixed_floats), expected, atol=1e-5, rtol=2 * torch.finfo(dtype).eps)


@triton.jit
def assembly(left, right, out, code: tl.constexpr):
    i = tl.arange(0, 32)
    arguments = [tl.load(left + i), tl.load(right + i)]
    tl.store(out + i, tl.inline_asm_elementwise(code, "=r,r,r", arguments, tl.int32, False, 1))


ASSEMBLY = {  # What one lane gets from its unsigned inputs a and b, when `warp` holds every lane's a.
    "div.u32 $0, $2, $1; rem.u32 $0, $0, 77;": lambda a, b, **_: b // a % 77,
    "mul.hi.u32 $0, $1, $2;": lambda a, b, **_: a * b >> 32,
    "popc.b32 $0, $2; clz.b32 $0, $0;": lambda b, **_: 32 - b.bit_count().bit_length(),
    "brev.b32 $0, $2; bfind.u32 $0, $0;": lambda b, **_: 32 - (b & -b).bit_length(),
    "bfe.s32 $0, $2, 5, 3; bfi.b32 $0, $0, $1, 8, 4;": lambda a, b, **_: a | (b >> 5 & 7) << 8 | (b & 128) << 4,
    "prmt.b32 $0, $1, $2, 0x1c70;": lambda a, b, **_: a | b >> 24 << 8 | (b >> 7 & 1) * 0xFF0000,
    "lop3.b32 $0, $1, $2, 5, 0xca;": lambda a, b, **_: a & b | ~a & 5,
    "shf.r.wrap.b32 $0, $2, $1, 35; shf.l.clamp.b32 $0, $0, $1, 40;": lambda a, b, **_: a << 29 | b >> 3,
    "shfl.sync.down.b32 $0, $1, 3, 0x181f, -1;": lambda lane, warp, **_: warp[lane + 3 * (lane % 8 < 5)],
    "shfl.sync.idx.b32 $0, $1, 2, 0x181f, -1;": lambda lane, warp, **_: warp[lane // 8 * 8 + 2],
    "{.reg .pred p; shfl.sync.up.b32 $0|p, $1, 2, 0, -1; vote.sync.ballot.b32 $0, p, -1;}": lambda **_: -4,
    "match.any.sync.b32 $0, $1, -1;": lambda a, warp, **_: sum(1 << k for k in range(32) if warp[k] == a),
    "{.reg .pred p; match.all.sync.b32 $0|p, 7, -1; @!p mov.b32 $0, 0; fence.acq_rel.gpu;}": lambda **_: -1,
    "{.reg .pred p; setp.lt.u32 p, $1, 5; @p bra LOW; mov.b32 $0, 0; bra END; LOW: activemask.b32 $0; END:}": (
        lambda a, warp, **_: sum(1 << k for k in range(32) if warp[k] < 5) * (a < 5)
    ),
    "redux.sync.min.u32 $0, $1, -1;": lambda warp, **_: min(warp),
    "{.local .b8 __local_depot0[8]; st.local.b32 [__local_depot0+4], $2; ld.local.u8 $0, [__local_depot0+5];}": (
        lambda b, **_: b >> 8 & 255
    ),
}


@pytest.mark.parametrize("code", ASSEMBLY)
def test_single_instructions(code):
    a, b = torch.randint(1, 9, (32,)), torch.randint(2**32, (32,))
    expected = [ASSEMBLY[code](a=int(a[k]), b=int(b[k]), lane=k, warp=a.tolist()) for k in range(32)]
    assert_close(launch(assembly, a.int(), b.int(), a.int(), code, num_warps=1), torch.tensor(expected).int())


@triton.jit
def count(out):
    code: tl.constexpr = "red.global.add.u64 [$1], 3; mov.b32 $0, 0;"
    tl.inline_asm_elementwise(code, "=r,l", [out + tl.arange(0, 128) % 2], tl.int32, False, 1)


def test_red_across_programs():
    assert launch(count, torch.tensor([0, 2**40]), programs=2).tolist() == [384, 2**40 + 384]


def test_an_unknown_instruction_is_named():
    with pytest.raises(RuntimeError, match=r"unknown PTX instruction sad.u32; add it to cuda_emulator/instructions.h"):
        launch(assembly, *torch.zeros(3, 32).int(), "sad.u32 $0, $1, $2, 0;")


@triton.jit
def product(left, right, out, depth):
    i, j, total = tl.arange(0, 32)[:, None], tl.arange(0, 32)[None, :], tl.zeros((32, 32), tl.float32)
    for k in range(0, depth, 32):
        total = tl.dot(tl.load(left + i * depth + k + j, i < 30, 0), tl.load(right + (k + i) * 32 + j), total)
    tl.store(out + i * 32 + j, total, i < 30)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_dot(dtype):
    a, b = torch.randn(30, 128).to(dtype), torch.randn(128, 32).to(dtype)
    tf32_a, tf32_b = ((x.float().view(torch.int32) & ~0x1FFF).view(torch.float32) for x in (a, b))
    assert_close(launch(product, a, b, torch.zeros(30, 32), 128), tf32_a @ tf32_b, atol=1e-4, rtol=0)


@triton.jit
def reverse(scratch, out, barrier: tl.constexpr, shift: tl.constexpr):
    i = tl.arange(0, 128)
    tl.store(scratch + i + shift, i + 1)
    if barrier:
        tl.debug_barrier()
    tl.store(out + i, tl.load(scratch + 127 - i))


def test_a_missing_barrier_is_a_race_but_equal_stores_are_not():
    launch(reverse, torch.zeros(128), torch.zeros(128), True, 0, programs=2)
    assert not report.findings
    launch(reverse, torch.zeros(128), torch.zeros(128), False, 0)
    lines = Path(__file__).read_text().splitlines()
    blamed = {lines[int(source.split(":")[-1]) - 1].strip() for key in report.findings for source in key[2:]}
    assert blamed == {"tl.store(scratch + i + shift, i + 1)", "tl.store(out + i, tl.load(scratch + 127 - i))"}
    assert report.totals["races"] == 128
    report.findings.clear()


def test_a_graph_runs_only_when_replayed_and_must_not_wait():
    x, out, graph = torch.zeros(128, device="cuda"), torch.zeros(128, device="cuda"), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        reverse[(1,)](x * 2, out, True, 0)
        x += out
        with pytest.raises(RuntimeError, match="during a graph capture"):
            x[0].item()
    graph.replay()
    graph.replay()
    assert x.tolist() == list(range(256, 0, -2))
    keys = "triton_launches", "torch_operations", "torch_bytes_read", "host_synchronisations", "bytes_from_device"
    assert [report.totals[key] for key in keys] == [2, 6, 6 * 512, 2, 512]


def test_a_module_moves_to_the_device():
    layer, x = torch.nn.Linear(3, 2).requires_grad_(False), torch.randn(4, 3)
    assert_close(copy.deepcopy(layer).cuda()(copy.deepcopy(x.cuda())).cpu(), layer(x))
    with pytest.raises(RuntimeError, match="same device"):
        layer(x.cuda())


def test_memory_is_counted_until_the_last_view_is_gone_and_can_run_out():
    before = torch.cuda.memory_allocated()
    view = torch.zeros(1000, device="cuda")[:10]
    assert torch.cuda.memory_allocated() - before == 4000
    del view
    assert torch.cuda.memory_allocated() == before
    with emulated_cuda(GPUS["sm_80"]._replace(total_memory=before + 100)), pytest.raises(torch.OutOfMemoryError):
        torch.zeros(1000, device="cuda")


def test_the_command_fails_on_a_store_out_of_bounds(tmp_path):
    command = [sys.executable, Path(__file__).with_name("emulate.py"), "--report", tmp_path / "report.json", __file__]
    assert subprocess.run(command, check=False).returncode == 3
    found = json.loads((tmp_path / "report.json").read_text())
    assert (found["totals"]["out_of_bounds"], found["kernels"]["reverse"]["global_bytes_read"]) == (1, 512)


if __name__ == "__main__":  # The program of the last test.
    launch(reverse, torch.zeros(128), torch.zeros(128), True, 1)
