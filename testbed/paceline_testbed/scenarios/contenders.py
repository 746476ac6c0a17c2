"""Who takes part in a run: Paceline with some policy, or another balancer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_planner import Goal, InputError, limits
from paceline_planner.errors import one_of, suggest
from paceline_planner.plan import POLICIES

PEERS = ("haproxy-leastconn", "haproxy-random", "haproxy-first", "nginx", "envoy")
LEAST_TIME = "nginx-least-time"
UNTOLD = ("haproxy-leastconn/unweighted", "envoy/unweighted", "traefik", LEAST_TIME)  # these are given only addresses
ADAPTIVE = "envoy-adaptive"  # refuses requests when replies slow down
PLUGIN = "haproxy-paceline"
PICKER = "envoy-paceline"
_SAMPLING = "|".join(name for name, rule in POLICIES.items() if "d_fast" in rule.settings)
_FAMILIES = {"peers": PEERS, "haproxy": PEERS[:3], "untold": UNTOLD}
_OTHERS = (*PEERS, *UNTOLD, ADAPTIVE, *_FAMILIES)


@dataclass(frozen=True)
class Contender:
    name: str
    settings: PolicySettings | None  # None for a peer
    labelled: bool = True  # whether it is told which workers are fast
    optional: bool = False  # named only as one of "peers" or "untold", so left out if it is not installed

    @property
    def is_plugin(self) -> bool:
        return self.name.startswith((PLUGIN, PICKER))


def _parse(name: str) -> tuple[dict[str, Any], bool]:
    """Settings and `labelled` from a name such as `jiq-(1,1)`, `jsq-2` or `auto/p99/unlabelled`."""
    policy, *options = name.split("/")
    if options and policy in _OTHERS:
        raise InputError(f"unknown contender {name!r}; {suggest(name, _OTHERS)}")
    for option in options:
        one_of("option", option, ("p99", "unlabelled", "local"))
    for digits in re.findall(r"\d+", policy):
        limits.at_most("probes", float(digits), limits.PROBES)
    settings: dict[str, Any] = {"policy": "auto" if policy in (PLUGIN, PICKER) else policy}
    if sampled := re.fullmatch(rf"({_SAMPLING})-?\((\d+),(\d+)\)", policy):
        settings = {"policy": sampled[1], "d_fast": int(sampled[2]), "d_slow": int(sampled[3])}
    try:
        Goal(settings["policy"])
    except InputError:
        choices = ("auto", *POLICIES, PLUGIN, PICKER, *_OTHERS)
        raise InputError(f"unknown contender {policy!r}; {suggest(policy, choices)}") from None
    settings |= {"objective": "p99"} if "p99" in options else {}
    settings |= {"load_source": "local"} if "local" in options else {}
    return settings, "unlabelled" not in options


def check_name(text: str) -> str:
    name = text.lower().replace(" ", "")
    if name not in _OTHERS:
        _parse(name)
    return name


def contenders(base: PolicySettings, names: Sequence[str]) -> list[Contender]:
    """The named ones, Paceline first. The scenario's own policy takes part if no other of Paceline's is named."""
    shared = {key: getattr(base, key) for key in PolicySettings.model_fields}
    found: dict[str, Contender] = {}
    for name in names:
        if name in _OTHERS:
            optional = name in ("peers", "untold")
            found |= {peer: Contender(peer, None, optional=optional) for peer in _FAMILIES.get(name, [name])}
            continue
        settings, labelled = _parse(name)
        rule = Goal(settings["policy"]).rule
        unpinned = {} if rule and "p_fast" in rule.settings else {"p_fast": None, "p_slow": None}
        found[name] = Contender(name, tomlfile.validate(PolicySettings, shared | unpinned | settings), labelled)
    if any(contender.settings for contender in found.values()):
        return sorted(found.values(), key=lambda contender: contender.settings is None)
    name = base.policy if Goal(base.policy).rule else base.goal().policy
    return [Contender(name, PolicySettings(**shared)), *found.values()]
