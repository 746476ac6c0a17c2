"""The routers of vLLM and SGLang, set as well as we know how for a few llama.cpp servers of one slot each."""

from collections.abc import Sequence

from paceline_testbed.running.processes import Processes, StartError, free_port, program

# By default a shared system prompt counts as a hit, and a server must be 64 requests ahead to lose a chat.
_CACHE_AWARE = "--policy cache_aware --cache-threshold 0.5 --balance-abs-threshold 2"
_SHORTEST_QUEUE = "--policy cache_aware --cache-threshold 1 --balance-abs-threshold 0 --balance-rel-threshold 1"
ROUTERS = {
    # It asks vLLM's own endpoints for a chat's tokens. Without them it takes the shortest queue.
    "vllm-router/cache_aware": _CACHE_AWARE,
    "vllm-router/sticky_least_loaded": "--policy sticky_least_loaded",  # by the X-Session-ID header
    "sglang-router/cache_aware": f"launch {_CACHE_AWARE}",
    # Its power_of_two asks SGLang's own endpoint for the load, and without that picks at random.
    "sglang-router/shortest_queue": f"launch {_SHORTEST_QUEUE}",
}


async def start(processes: Processes, name: str, urls: Sequence[str]) -> int:
    """Its port. It may listen a moment before it knows its servers."""
    router = name.partition("/")[0]
    if not (binary := program(router)):
        raise StartError(f"{router} is not on PATH; pip install {router} into a virtual environment of its own")
    port = free_port()
    command: list[object] = [binary, *ROUTERS[name].split(), "--host", "127.0.0.1", "--port", port]
    command += ["--prometheus-host", "127.0.0.1", "--prometheus-port", free_port()]
    command += ["--log-level", "error", "--worker-startup-check-interval", 1, "--worker-urls", *urls]
    await processes.listening(processes.start(command), port)
    return port
