"""The language model routers of Dynamo, vLLM and SGLang, each with the settings that are worth trying."""

from collections.abc import Sequence

from paceline_testbed.running.processes import Processes, StartError, free_port, program

DYNAMO = {
    "dynamo/kv": "--router-mode kv",
    "dynamo/least-loaded": "--router-mode least-loaded",
}
# By default a shared system prompt counts as a hit, and a server must be 64 requests ahead to lose a chat.
_CACHE_AWARE = "--policy cache_aware --cache-threshold 0.5 --balance-rel-threshold 1.1 --balance-abs-threshold"
ROUTERS = {
    # It asks vLLM's own endpoints for a chat's tokens. Without them it takes the shortest queue.
    "vllm-router/cache_aware": f"{_CACHE_AWARE} 2",
    "vllm-router/sticky_least_loaded": "--policy sticky_least_loaded",  # by the X-Session-ID header
    "sglang-router/cache_aware-2": f"launch {_CACHE_AWARE} 2",
    "sglang-router/cache_aware-8": f"launch {_CACHE_AWARE} 8",
}


async def start(processes: Processes, name: str, urls: Sequence[str]) -> int:
    """Its port. It may listen a moment before it knows its servers."""
    router = name.partition("/")[0]
    if not (binary := program(router)):
        raise StartError(f"{router} is not on PATH; `make bench NAME=chats` installs it")
    port = free_port()
    command: list[object] = [binary, *ROUTERS[name].split(), "--host", "127.0.0.1", "--port", port]
    command += ["--prometheus-host", "127.0.0.1", "--prometheus-port", free_port()]
    command += ["--log-level", "error", "--worker-startup-check-interval", 1, "--worker-urls", *urls]
    await processes.listening(processes.start(command), port)
    return port
