"""Settings that belong to Paceline's own relay, since any other host has its own way to do the same."""

from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError


def refuse_what_the_host_does(config: Config, host: str, by_picker: bool = False) -> None:
    """A picker is a whole dispatcher, but for the relay."""
    hosts_own = {
        "pools": (config.pools, "decides which requests go to which service"),
        "sticky": (config.sticky, "keeps sessions"),
        "backup": (any(backend.backup for backend in config.backends), "fails over"),
        "control": (config.control, "is reloaded and upgraded"),
        "state": (config.state and not by_picker, "starts and stops"),
    }
    for key, (given, job) in hosts_own.items():
        if given:
            raise InputError(f"{key} is not available with {host}, which {job} in its own way; use paceline serve")
    if config.share and not by_picker:
        raise InputError(f"share is not available with {host}; use paceline serve or paceline envoy")
