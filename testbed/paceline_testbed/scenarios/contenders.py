"""Who takes part in a run: Paceline with some policy, or another balancer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic import ValidationInfo

from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_dispatcher.settings.tomlfile import folder_of
from paceline_planner import Fleet, Goal, InputError, Plan, Policy, limits
from paceline_planner.errors import one_of, suggest
from paceline_planner.own.loading import anchored, is_place, register
from paceline_planner.own.mistakes import PolicyError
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
        return self.name.partition("/")[0] in (PLUGIN, PICKER)


def _split(name: str) -> tuple[str, list[str]]:
    """The policy and its options. The path of a user's file may have slashes of its own."""
    own = re.fullmatch(r"(.+\.py(?::\w+)?|[\w.]+:\w+)((?:/[^/.]*)*)", name, re.IGNORECASE)
    policy, *options = [own[1], *own[2].split("/")[1:]] if own else name.split("/")
    return policy, [option.lower() for option in options]


def _parse(name: str) -> tuple[dict[str, Any], bool]:
    """Settings and `labelled` from a name such as `jiq-(1,1)`, `jsq-2`, `mine.py` or `auto/p99/unlabelled`."""
    policy, options = _split(name)
    if options and policy in _OTHERS:
        raise InputError(f"unknown contender {name!r}; {suggest(name, _OTHERS)}")
    for option in options:
        one_of("option", option, ("p99", "unlabelled", "local", "safe"))
    for digits in [] if is_place(policy) else re.findall(r"\d+", policy):
        limits.at_most("probes", float(digits), limits.PROBES)
    settings: dict[str, Any] = {"policy": "auto" if policy in (PLUGIN, PICKER) else policy}
    if sampled := re.fullmatch(rf"({_SAMPLING})-?\((\d+(?:,\d+)*)\)", policy):
        query = tuple(map(int, sampled[2].split(",")))
        settings = {"policy": sampled[1], "d_fast": None, "d_slow": None, "d": None, "query": query}
    try:
        Goal(settings["policy"])
    except InputError as error:
        if is_place(policy) or isinstance(error, PolicyError):
            raise
        choices = ("auto", *POLICIES, PLUGIN, PICKER, *_OTHERS)
        raise InputError(f"unknown contender {policy!r}; {suggest(policy, choices)}") from None
    settings |= {"objective": "p99"} if "p99" in options else {}
    settings |= {"load_source": "local"} if "local" in options else {}
    settings |= {"safe": True, "p_fast": None, "p_slow": None} if "safe" in options else {}
    return settings, "unlabelled" not in options


def check_name(text: str, info: ValidationInfo) -> str:
    name = text.lower().replace(" ", "")
    if is_own(text):
        policy, options = _split(text)
        name = "/".join([register(anchored(policy, folder_of(text, info))), *options])
    if name not in _OTHERS:
        _parse(name)
    return name


def is_own(name: str) -> bool:
    """Whether the name says where a user's policy is."""
    return is_place(_split(name)[0])


def _shared(base: PolicySettings, rule: Policy | None) -> dict[str, Any]:
    """Those of the scenario's settings that a contender with this rule can use."""
    unused = set() if rule and rule.analysed else {"p_fast", "p_slow", "safe"}
    if rule and not rule.takes_d:
        unused |= {"d", "d_fast", "d_slow"}
    if not (rule and (rule.takes_query or ("d_fast" in rule.settings and len(base.query) == 2))):
        unused.add("query")
    return {key: getattr(base, key) for key in PolicySettings.model_fields if key not in unused}


def contenders(base: PolicySettings, names: Sequence[str]) -> list[Contender]:
    """The named ones, Paceline first. The scenario's own policy takes part if no other of Paceline's is named."""
    found: dict[str, Contender] = {}
    for name in names:
        if name in _OTHERS:
            optional = name in ("peers", "untold")
            found |= {peer: Contender(peer, None, optional=optional) for peer in _FAMILIES.get(name, [name])}
            continue
        settings, labelled = _parse(name)
        shared = _shared(base, Goal(settings["policy"]).rule)
        found[name] = Contender(name, tomlfile.validate(PolicySettings, shared | settings), labelled)
    if ours := [contender.settings for contender in found.values() if contender.settings]:
        for key in ("query", "safe"):
            if getattr(base, key) and not any(getattr(settings, key) for settings in ours):
                raise InputError(f"{key} would do nothing, since no contender takes it; add jiq or jsq")
        return sorted(found.values(), key=lambda contender: contender.settings is None)
    name = base.policy if Goal(base.policy).rule else base.goal().policy
    own = PolicySettings(**{key: getattr(base, key) for key in PolicySettings.model_fields})
    return [Contender(name, own), *found.values()]


def for_fleet(contender: Contender, fleet: Fleet) -> Contender:
    """Each of three or more speeds is a class of its own, unless labels or the settings speak of two classes."""
    settings = contender.settings
    if not settings or contender.name.partition("/")[0] == PLUGIN:  # the Lua module has two classes
        return contender
    goal, speeds = settings.goal(), len(fleet.groups)
    if len(goal.query) > max(speeds, 2):
        raise InputError(
            f"the query of {contender.name} has {len(goal.query)} classes, and the fleet has only {speeds}"
        )
    fixed = goal.query or any(getattr(goal, key) is not None for key in ("d", "d_fast", "d_slow", "p_fast", "p_slow"))
    unlabelled = not any(group.label for group in fleet.groups)
    if goal.rule and goal.rule.takes_query and not fixed and unlabelled and 2 < speeds <= limits.SPEED_CLASSES:
        return replace(contender, settings=settings.model_copy(update={"query": (Plan.d_fast,) * speeds}))
    return contender
