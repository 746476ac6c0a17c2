"""How this copy of Paceline was built."""

from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

# Whether the request path is machine code, as it is in an install that had a C compiler.
COMPILED = (Path(__file__).parent / "http" / f"exchange{EXTENSION_SUFFIXES[0]}").exists()
