"""A CUDA device for machines that have none.

    with SimulatedCuda() as gpu:
        tr.analyze(g, inputs, device="cuda")
    print(gpu.launches, gpu.syncs)

Its tensors are CPU tensors with a tag on their storage. They report `cuda:0`, so code takes its
GPU branches, and they refuse what CUDA refuses: mixing with host tensors, NumPy, and host
generators. With `tf32`, float32 products round their factors as a GPU may be set to.

It shows nothing of time, memory or CUDA's order of summation. It acts in one thread only, and a
pickled tensor comes back on the host.
"""

import contextlib
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CUDA, HOST = torch.device("cuda", 0), torch.device("cpu")
MEMORY = 16 * 2**30

_REPORTS = {"device": CUDA, "is_cuda": True, "is_cpu": False}
# These take no values from their other tensors, or copy them between devices.
_MAY_MIX = {
    *("copy_", "expand_as", "view_as", "reshape_as", "new_tensor", "data", "grad"),
    *("backward", "_has_compatible_shallow_copy_type"),
}
# A host tensor without dimensions passes for a number, but not in these.
_NO_HOST_SCALARS = {"cat", "stack", "hstack", "vstack", "equal", "searchsorted"}
_FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
# The host needs a value from these: the result itself, its size, or an error code.
_WAITS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
_NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"),
    *("squeeze_", "unsqueeze_", "_local_scalar_dense", "_linalg_check_errors"),
}
# Where the two factors are among each product's arguments.
_FACTORS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}


class SimulatedCuda(TorchFunctionMode):
    """While it is entered, `cuda` is a device. `kernels` and `waits` count its work by operator."""

    def __init__(self, tf32=False):
        super().__init__()
        self.tf32 = tf32
        self.kernels, self.waits = Counter(), Counter()
        properties = SimpleNamespace(name="Simulated", total_memory=MEMORY)
        self._properties = mock.patch("torch.cuda.get_device_properties", lambda _: properties)

    @property
    def launches(self):
        """Operators that ran on the device. A real one takes several kernels for some."""
        return self.kernels.total()

    @property
    def syncs(self):
        """Times that the host waited for the device. A copy in either direction is one."""
        return self.waits.total()

    def reset(self):
        self.kernels.clear()
        self.waits.clear()

    def __enter__(self):
        self._properties.start()
        return super().__enter__()

    def __exit__(self, *error):
        self._properties.stop()
        return super().__exit__(*error)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name in ("__get__", "__set__"):
            return self._attribute(func, args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._to(name, *args, **kwargs)
        tensors = list(_tensors((args, kwargs)))
        there = any(map(_is_tagged, tensors))
        if (device := kwargs.get("device")) is not None:
            wanted = torch.device(device).type == "cuda"
            kwargs["device"] = HOST if wanted else device
        else:
            wanted = _is_tagged(args[0]) if name == "new_tensor" else there
        if not (there or wanted):
            return func(*args, **kwargs)
        if name in _FROM_DATA:
            return self._from_data(func, args, kwargs, wanted)
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if not wanted:
            return func(*args, **kwargs)
        return self._call(func, args, kwargs, tensors)

    def _call(self, func, args, kwargs, tensors):
        name = func.__name__
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu().")
        if name == "__deepcopy__":
            return _tag(func(*args))
        if name in ("tolist", "__repr__"):
            self.waits[name] += 1
            return func(*args, **kwargs)
        on_host = [tensor for tensor in tensors if not _is_tagged(tensor)]
        if on_host and "device" not in kwargs:
            self._check_mixture(name, args, on_host)
        with _Kernels(self):
            result = func(*args, **kwargs)
        if name == "grad":
            # The backward pass runs on the device as a whole, even where the graph leaves it.
            pairs = zip(result, _tensors(args[1]), strict=True)
            return tuple(g if g is None or _is_tagged(x) else g.clone() for g, x in pairs)
        return result

    def _check_mixture(self, name, args, on_host):
        if name in ("__getitem__", "__setitem__"):
            indices = list(_tensors(args[1]))
            if _is_tagged(args[0]):
                on_host = [t for t in on_host if all(t is not index for index in indices)]
                self.waits["copy"] += sum(t.dim() > 0 and not _is_tagged(t) for t in indices)
            elif not any(_is_tagged(index) and index.dim() for index in indices):
                scatters = (
                    indices and name == "__setitem__" and any(map(_is_tagged, _tensors(args[2])))
                )
                on_host = on_host if scatters else []
            # An assignment to a slice is a copy.
            name = "copy_" if name == "__setitem__" and not indices else name
        if name == "copy_":
            self.waits["copy"] += 1
        written = (name.endswith("_") and not name.endswith("__")) or name.startswith("__i")
        strict = name in _NO_HOST_SCALARS or (written and not _is_tagged(args[0]))
        if name not in _MAY_MIX and any(strict or tensor.dim() for tensor in on_host):
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"cuda:0 and cpu! (in {name})"
            )

    def _attribute(self, func, args):
        name, there = getattr(func.__self__, "__name__", ""), _is_tagged(args[0])
        if there and name in _REPORTS:
            return _REPORTS[name]
        value = func(*args)
        if name == "grad" and value is not None and _is_tagged(value) != there:
            return _tag(value) if there else value.clone()
        return value

    def _to(self, name, tensor, *args, **kwargs):
        fresh = kwargs.pop("copy", False)
        if name in ("cpu", "cuda"):
            device, dtype = torch.device(name), None
        elif args and isinstance(args[0], Tensor):
            device, dtype = CUDA if _is_tagged(args[0]) else args[0].device, args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        there = _is_tagged(tensor)
        wanted = there if device is None else device.type == "cuda"
        with _Kernels(self) if there and wanted else contextlib.nullcontext():
            moved = tensor.to(HOST if wanted else device, dtype, copy=fresh or there != wanted)
        self.waits["copy"] += there != wanted and tensor.numel() > 0
        return _tag(moved) if wanted else moved

    def _from_data(self, func, args, kwargs, wanted):
        data = args[-1] if args else kwargs["data"]
        made = func(*args, **kwargs)
        if isinstance(data, Tensor) and _is_tagged(data) == wanted:
            return _tag(made) if wanted else made
        # A list of tensors is read one by one, and lands on the host unless told otherwise.
        listed = [] if isinstance(data, Tensor) else list(filter(_is_tagged, _tensors(data)))
        if listed and "device" not in kwargs and func.__name__ != "new_tensor":
            wanted = False
        self.waits["copy"] += len(listed) + (made.numel() > 0 and (wanted or not listed))
        # The clone shares no memory with an array, and stays a leaf if it was one.
        leaf = made.is_leaf and made.requires_grad
        made = made.detach().clone().requires_grad_() if leaf else made.clone()
        return _tag(made) if wanted else made


class _Kernels(TorchDispatchMode):
    """Counts the operators that one call on the device comes down to, and tags what they make."""

    def __init__(self, gpu):
        super().__init__()
        self._gpu = gpu

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if name in _FACTORS and args[0].dtype == torch.float32 and self._gpu.tf32:
            first = _FACTORS[name]
            args = (*args[:first], *map(_as_tf32, args[first : first + 2]), *args[first + 2 :])
        result = func(*args, **kwargs)
        given = [tensor.untyped_storage() for tensor in _tensors((args, kwargs))]
        for tensor in _tensors(result):
            if all(tensor.untyped_storage() is not storage for storage in given):
                _tag(tensor)
        if not (func.is_view or name in _NO_KERNEL):
            self._gpu.kernels[name] += 1
        if _waits(name, args, kwargs):
            self._gpu.waits[name] += 1
        return result


def _waits(name, args, kwargs):
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    if name in ("index", "index_put", "index_put_"):
        # A mask has to be turned into indices, unless it only fills in a number.
        masked = any(index.dtype == torch.bool for index in _tensors(args[1]))
        return masked and (name == "index" or args[2].dim() > 0)
    return name in _WAITS


def _as_tf32(tensor):
    """Rounded to 10 of float32's 23 bits."""
    return ((tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            if isinstance(part, Tensor | list | tuple | dict):
                yield from _tensors(part)


def _tag(tensor):
    tensor.untyped_storage().on_simulated_cuda = True
    return tensor


def _is_tagged(tensor):
    return hasattr(tensor.untyped_storage(), "on_simulated_cuda")
