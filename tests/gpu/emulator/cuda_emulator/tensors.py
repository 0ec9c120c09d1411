"""Tensors that say they are on cuda:0 and keep their values on the CPU, and the operations on them."""

import functools
import math
import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from . import report
from .memory import memory

# Operations by their names without underscores at the ends.
_COPIES = {"copy", "to_copy"}
_INDEXING = {"index", "index_put", "index_put_impl"}  # These take indices from the CPU too.
_GATHERS = {"index", "index_select", "gather", "take", "embedding"}
_SCATTERS = {"index_put", "index_put_impl", "index_add", "index_copy", "scatter", "scatter_add", "scatter_reduce"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}  # Their last two arguments are the factors.
_BLIND = re.compile(r"copy|fill|zero|new_\w+|\w+_like")  # These do not read their first argument.
capture: ContextVar[list[Callable[[], Any]] | None] = ContextVar("capture", default=None)


def submit(work: Callable[[], Any]) -> Any:
    """Do the work now, or add it to the graph that is being captured."""
    return work() if (nodes := capture.get()) is None else nodes.append(work)


def synchronise(cause: object = "synchronize") -> None:
    if capture.get() is not None:
        raise RuntimeError(f"{cause} waits for the device, which is not allowed during a graph capture")
    report.totals["host_synchronisations"] += 1


class CudaTensor(Tensor):
    host: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host: Tensor) -> "CudaTensor":
        memory.hold(host.untyped_storage())
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=torch.device("cuda", 0))
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op: OpOverload, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _dispatch(op, args, kwargs or {})

    def data_ptr(self) -> int:
        return self.host.data_ptr()

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()

    def __format__(self, spec: str) -> str:
        return format(self.cpu(), spec)

    def __repr__(self, **_: Any) -> str:
        return f"cuda:0 {self.cpu()!r}"

    def span(self) -> tuple[int, int, int]:
        """Return the address of the first byte, the address after the last, and the size of an item."""
        last = sum((size - 1) * step for size, step in zip(self.shape, self.stride(), strict=True))
        return self.data_ptr(), self.data_ptr() + (last + 1 if self.numel() else 0) * self.itemsize, self.itemsize


class CudaMode(TorchDispatchMode):
    """Catches the operations that make a CUDA tensor without taking one."""

    def __torch_dispatch__(self, op: OpOverload, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _dispatch(op, args, kwargs or {})


def _dispatch(op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Any:
    kwargs = {key: value for key, value in kwargs.items() if key != "pin_memory"}
    device = kwargs.get("device")
    from_cuda = any(isinstance(tensor, CudaTensor) for tensor in _tensors((args, kwargs)))
    to_cuda = from_cuda if device is None else torch.device(device).type == "cuda"
    if not from_cuda and not to_cuda:
        return op(*args, **kwargs)
    if op._can_decompose():
        with CudaMode():
            return op.decompose(*args, **kwargs)
    _check_waits(op, args, kwargs, to_cuda)
    if op.is_view or torch.Tag.inplace_view in op.tags or "empty" in op._opname or op._opname == "_unsafe_view":
        result = _call_on("cpu", op, args, kwargs)  # No kernel would run.
    else:
        result = (_execute if capture.get() is None else _record)(op, args, kwargs, to_cuda)
    if written := _written(op, args, kwargs):
        return None if result is None else tuple(written) if isinstance(result, tuple) else written[0]
    with torch.inference_mode(args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()):
        return tree_map_only(Tensor, CudaTensor, result) if to_cuda else result


def _check_waits(op: OpOverload, args: Any, kwargs: dict[str, Any], to_cuda: bool) -> None:
    """Refuse mixed devices, and count the waits for the device that CUDA would need."""
    name = op._opname.strip("_")
    inputs = _tensors((args, kwargs))
    on_cpu = [tensor for tensor in inputs if not isinstance(tensor, CudaTensor)]
    if name in _COPIES:
        waits = (on_cpu or not to_cuda) and not kwargs.get("non_blocking", args[2:] == (True,))
    elif name in _INDEXING and isinstance(args[0], CudaTensor):
        waits = any(index.dtype == torch.bool or not index.is_cuda for index in _tensors(args[1]))
    elif any(tensor.dim() for tensor in on_cpu) and not _BLIND.fullmatch(name):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {op} got cuda:0 and cpu")
    else:
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*op.tags}
    if waits and kwargs.get("output_size") is None:
        synchronise(op)


def _call_on(device: str, op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Any:
    kwargs = kwargs | {"device": torch.device(device)} if "device" in kwargs else kwargs
    args, kwargs = tree_map_only(Tensor, lambda tensor: getattr(tensor, "host", tensor).to(device), (args, kwargs))
    return op(*args, **kwargs)


def _execute(op: OpOverload, args: Any, kwargs: dict[str, Any], to_cuda: bool) -> Any:
    """Run the operation, and estimate the bytes that a kernel for it would move."""
    name = op._opname.strip("_")
    if name in _PRODUCTS and args[-1].dtype == torch.float32 and torch.backends.cuda.matmul.allow_tf32:
        args = (*args[:-2], *map(_as_tf32, args[-2:]))
    result = _call_on("cpu", op, args, kwargs)
    inputs = _tensors(args)
    read = [_bytes(tensor) for tensor in inputs]
    written = sum(map(_bytes, _tensors(result)))
    if name in _COPIES and not (to_cuda and all(tensor.is_cuda for tensor in inputs)):
        report.totals["bytes_from_device" if inputs[-1].is_cuda else "bytes_to_device"] += written
        return result
    if name in _SCATTERS and op._schema.is_mutable:
        read = read[1:]
        written = max(tensor.numel() for tensor in inputs[1:]) * inputs[0].itemsize
    elif name in _GATHERS or _BLIND.fullmatch(name):
        read[0] = written if name in _GATHERS else 0
    report.totals.update(torch_operations=1, torch_bytes_read=sum(read), torch_bytes_written=written)
    return result


def _as_tf32(factor: CudaTensor) -> Tensor:
    """Keep ten bits after the point, as cuBLAS does where that is allowed."""
    return ((factor.host.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _record(op: OpOverload, args: Any, kwargs: dict[str, Any], to_cuda: bool) -> Any:
    """Add the operation to the graph without running it, and return the tensors that each replay will fill."""
    shapes = _call_on("meta", op, args, kwargs)
    outputs = tree_map_only(Tensor, lambda shape: torch.zeros_like(shape, device="cpu"), shapes)

    def replay() -> None:
        for output, value in zip(_tensors(outputs), _tensors(_execute(op, args, kwargs, to_cuda)), strict=True):
            output.copy_(value)

    submit(functools.partial(_execute, op, args, kwargs, to_cuda) if op._schema.is_mutable else replay)
    return outputs


def _written(op: OpOverload, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """Return the arguments that the operation wrote to, with the new shapes that out= or resize_ gave them."""
    formals = op._schema.arguments
    given = kwargs | {formal.name: value for formal, value in zip(formals, args, strict=False)}
    written = _tensors([given.get(formal.name) for formal in formals if formal.is_write])
    for tensor in written:
        if tensor.is_cuda and (tensor.shape, tensor.stride()) != (tensor.host.shape, tensor.host.stride()):
            tensor.data = CudaTensor(tensor.host)
    return written


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _bytes(tensor: Tensor) -> int:
    return tensor.itemsize * math.prod(size for size, step in zip(tensor.shape, tensor.stride(), strict=True) if step)
