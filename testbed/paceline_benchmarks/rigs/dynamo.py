"""NVIDIA Dynamo's mocker, which models vLLM's batching, prefill and cache, and Dynamo's own router.

A worker listens on every address whatever it is told, so none is started where there is any network but loopback.
"""

import asyncio
import json
import os
import socket
import tempfile
from collections.abc import Sequence
from pathlib import Path

from paceline_benchmarks.rigs.chatting import MODEL
from paceline_benchmarks.rigs.conversations import LONGEST_ANSWER
from paceline_benchmarks.rigs.gpus import Gpu
from paceline_testbed.running.processes import Processes, StartError, free_port

TOKENIZER = "HuggingFaceTB/SmolLM2-135M-Instruct"
PYTHON = "PACELINE_DYNAMO_PYTHON"  # names the interpreter of the environment that has Dynamo
_WORD = 655  # the token that every answer repeats
_HOSTS = ("DYN_TCP_RPC_HOST", "DYN_TCP_RESPONSE_STREAM_HOST", "DYN_EVENT_PLANE_HOST", "DYN_SYSTEM_HOST")


def tokenizer(download: bool = False) -> str:
    """Its folder."""
    from huggingface_hub import snapshot_download

    files = ["config.json", "generation_config.json", "tokenizer*", "special_tokens_map.json"]
    return str(snapshot_download(TOKENIZER, allow_patterns=files, local_files_only=not download))


def _command(module: str, options: dict[str, object]) -> list[object]:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise StartError("Dynamo listens on every address, so run this in a network namespace that has only loopback")
    if PYTHON not in os.environ:
        raise StartError(f"{PYTHON} is not set; `make bench NAME=chats` installs Dynamo and sets it")
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    return [os.environ[PYTHON], "-m", f"dynamo.{module}", "--discovery-backend", "file", *words]


def _answers(processes: Processes) -> Path:
    """One of each length, so that a request can choose its answer's length without `max_tokens`."""
    lines = (
        {"request_id": str(length), "input_length": 1, "output_length": length, "output_token_ids": [_WORD] * length}
        for length in range(1, LONGEST_ANSWER + 1)
    )
    return processes.file("".join(json.dumps(line) + "\n" for line in lines), ".jsonl")


async def start(processes: Processes, gpus: Sequence[Gpu], routing: Sequence[str] = ()) -> int:
    """The port of one front for these workers. `routing` has its flags. It listens before it knows the workers."""
    environment = dict.fromkeys(_HOSTS, "127.0.0.1") | {
        "DYN_FILE_KV": tempfile.mkdtemp(dir=processes.folder),
        "DYN_IGNORE_OPENAI_FE_UNSUPPORTED_FIELDS": "1",  # the other routers add some
        "DYN_LOG": "error",
        "HF_HUB_OFFLINE": "1",
    }
    for gpu in gpus:
        worker = {
            "model-path": await asyncio.to_thread(tokenizer),
            "model-name": MODEL,
            "block-size": 64,
            "speedup-ratio": gpu.speed,
            "decode-speedup-ratio": gpu.writing,
            "max-num-seqs": gpu.batch,
            "num-gpu-blocks-override": gpu.blocks,
            "response-replay-trace-path": _answers(processes),
        }
        processes.start(_command("mocker", worker), environment)
    port = free_port()
    front = {"http-host": "127.0.0.1", "http-port": port, "router-min-initial-workers": len(gpus)}
    await processes.listening(processes.start([*_command("frontend", front), *routing], environment), port)
    return port
