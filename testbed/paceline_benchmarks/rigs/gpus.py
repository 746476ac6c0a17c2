"""Fleets of simulated language model servers, in the terms of NVIDIA Dynamo's mocker."""

from typing import NamedTuple


class Gpu(NamedTuple):
    speed: float  # over that of the mocker's model of vLLM
    batch: int  # the most requests that it runs at once
    blocks: int  # of 64 tokens, in its cache
    capacity_per_s: float  # measured with a full batch, on chats that stay on it
    writing: float = 1.0  # a further factor of speed, for writing alone


class GpuFleet(NamedTuple):
    gpus: tuple[Gpu, ...]
    opening: int  # tokens in the mean first question

    @property
    def capacity_per_s(self) -> float:
        return sum(gpu.capacity_per_s for gpu in self.gpus)


LOADS = (0.55, 0.85)  # moderate and high
OVERLOAD = ((0.7, 30.0), (1.6, 20.0), (0.7, 30.0))  # loads, and for how long
FULL_AT_S = 42.0  # chats build up turn by turn, and by then have filled every server
FLEETS = {
    "mixed": GpuFleet((Gpu(1.5, 32, 4096, 28.0), *[Gpu(0.5, 8, 2048, 4.5)] * 2), 800),
    "equal": GpuFleet((Gpu(0.8, 16, 4096, 12.0),) * 3, 800),
    "documents": GpuFleet((Gpu(0.9, 24, 16384, 19.8, 2.0), *[Gpu(0.3, 6, 8192, 3.9, 2.0)] * 2), 4000),
}
