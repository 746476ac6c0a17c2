"""The compiled event loop behind `simulator`. It allocates nothing, so memory does not grow with the run."""
