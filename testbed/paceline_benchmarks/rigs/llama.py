"""Real llama.cpp servers on loopback, with a model small enough for a laptop.

Running one needs `llama-server` on the PATH, and the `llama` extra to convert the model.
"""

import asyncio
import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import aiohttp

from paceline_testbed.running.processes import Processes, StartError, free_port, program

Quantisation = Literal["F32", "Q8_0"]

MODEL = "distilbert/distilgpt2"
_CONTEXT_TOKENS = 1024  # all the positions that the model has
_CACHE_MB = 1024  # for prompts that are not in a slot: about 50,000 tokens. The default is 8 GB
# GPT-2 was not trained to chat, so a conversation is just its messages, one to a line.
_CHAT_TEMPLATE = "{% for message in messages %}{{ message.content + '\\n' }}{% endfor %}"


@dataclass(frozen=True)
class Settings:
    quantisation: Quantisation = "Q8_0"
    slots: int = 1
    threads: int = 1
    metrics: bool = True
    api_key: str | None = None
    alias: str = "distilgpt2"


@dataclass(frozen=True)
class Server:
    process: "subprocess.Popen[bytes]"
    url: str


async def start(processes: Processes, settings: Settings) -> Server:
    """Returns once the model is loaded."""
    if not (binary := program("llama-server")):
        raise StartError("llama-server is not on PATH; conda-forge has it in the package llama.cpp")
    port = free_port()
    options = {
        "model": await asyncio.to_thread(model_file, settings.quantisation),
        "alias": settings.alias,
        "host": "127.0.0.1",
        "port": port,
        "parallel": settings.slots,
        "ctx-size": _CONTEXT_TOKENS * settings.slots,  # divided among the slots
        "cache-ram": _CACHE_MB,
        "threads": settings.threads,
    }
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    key = {"LLAMA_API_KEY": settings.api_key} if settings.api_key else {}  # keeps it off the command line
    child = processes.start([binary, *words, *["--metrics"] * settings.metrics], key)
    url = f"http://127.0.0.1:{port}"
    await processes.listening(child, port)
    while await _loading(url):
        await asyncio.sleep(0.05)
    return Server(child, url)


async def _loading(url: str) -> bool:
    async with aiohttp.request("GET", f"{url}/health") as reply:
        return reply.status == 503


def model_file(quantisation: Quantisation) -> Path:
    """The GGUF in the user's cache folder. The first call downloads 350 MB and converts it."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "paceline"
    path = folder / f"distilgpt2-{quantisation}.gguf"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # nobody sees half a file
            draft = Path(scratch, path.name)
            _convert(draft, quantisation)
            draft.replace(path)
    return path


def _download(name: str) -> Path:
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download(MODEL, name))


def _convert(path: Path, quantisation: Quantisation) -> None:
    import gguf

    config = json.loads(_download("config.json").read_bytes())
    writer = gguf.GGUFWriter(path, "gpt2")
    writer.add_file_type(gguf.LlamaFileType.ALL_F32 if quantisation == "F32" else gguf.LlamaFileType.MOSTLY_Q8_0)
    _add_shape(writer, config)
    _add_tokenizer(writer, config)
    _add_weights(writer, config, quantisation)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _add_shape(writer: Any, config: dict[str, Any]) -> None:
    writer.add_block_count(config["n_layer"])
    writer.add_context_length(config["n_positions"])
    writer.add_embedding_length(config["n_embd"])
    writer.add_feed_forward_length(4 * config["n_embd"])
    writer.add_head_count(config["n_head"])
    writer.add_layer_norm_eps(config["layer_norm_epsilon"])


def _add_tokenizer(writer: Any, config: dict[str, Any]) -> None:
    from gguf import TokenType

    ids = json.loads(_download("vocab.json").read_bytes())
    _version, *merges = _download("merges.txt").read_text("utf-8").splitlines()
    types = [TokenType.NORMAL] * len(ids)
    types[config["eos_token_id"]] = TokenType.CONTROL
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(ids, key=ids.get))
    writer.add_token_types(types)
    writer.add_token_merges(merges)
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])
    writer.add_chat_template(_CHAT_TEMPLATE)


def _add_weights(writer: Any, config: dict[str, Any], quantisation: Quantisation) -> None:
    import gguf
    from safetensors.numpy import load_file

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, config["n_layer"])
    for source, tensor in load_file(_download("model.safetensors")).items():
        if source.endswith(".attn.bias"):  # the causal mask, which llama.cpp makes for itself
            continue
        name = names.get_name(source, try_suffixes=(".weight", ".bias"))
        is_matrix = tensor.ndim == 2
        if is_matrix and name.startswith("blk."):  # Conv1D stores its weights transposed
            tensor = tensor.T.copy()
        is_multiplied = is_matrix and name != "position_embd.weight"
        kind = gguf.GGMLQuantizationType[quantisation if is_multiplied else "F32"]
        writer.add_tensor(name, gguf.quantize(tensor, kind), raw_dtype=kind)
