"""One file for each policy, or family of them. Every file here is loaded, which enters its policies in the registry."""

import importlib
import pkgutil

for _file in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_file.name}")
