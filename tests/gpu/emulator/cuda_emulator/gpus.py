"""The GPUs that can be emulated, as `torch.cuda.get_device_properties` describes them."""

from typing import NamedTuple


class Gpu(NamedTuple):
    name: str
    major: int
    minor: int
    multi_processor_count: int
    total_memory: int
    shared_memory_per_block_optin: int


GPUS = {
    "sm_80": Gpu("emulated A100", 8, 0, 108, 40 << 30, 163 << 10),
    "sm_90": Gpu("emulated H100", 9, 0, 132, 80 << 30, 227 << 10),
}
DEFAULT = "sm_90"
