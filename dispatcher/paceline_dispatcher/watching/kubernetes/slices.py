"""Which pods of a Service take requests, by its EndpointSlices. No I/O.

See https://kubernetes.io/docs/concepts/services-networking/endpoint-slices/.
"""

from typing import Any, NamedTuple

from paceline_dispatcher.settings.addresses import ServiceName
from paceline_planner import InputError

Json = dict[str, Any]

_FAMILIES = "IPv4", "IPv6"


class Pod(NamedTuple):
    name: str  # empty for an address that is no pod's
    host: str
    port: int
    node: str
    http2: bool


class _Slice(NamedTuple):
    family: str
    has_port: bool
    ports: list[str]  # all that it has, in words
    # True for a pod that is ready, False for one that is terminating and still serves, and None for any other.
    pods: dict[Pod, bool | None]


def _in_words(port: Json) -> str:
    return f"{port['name']} ({port.get('port')})" if port.get("name") else str(port.get("port"))


def _tcp_ports(holder: Json) -> list[Json]:
    return [port for port in holder.get("ports") or () if port.get("protocol", "TCP") == "TCP" and port.get("port")]


def _state(endpoint: Json) -> bool | None:
    """A condition that is missing is true, except for `terminating`."""
    conditions = endpoint.get("conditions") or {}
    if conditions.get("terminating"):
        return False if conditions.get("serving") is not False else None
    return True if conditions.get("ready") is not False else None


class Slices:
    def __init__(self, name: ServiceName, service: Json | None) -> None:
        """`service` is None if we may not read it. A number then stands for the pods' own port."""
        self._name = name
        self._spec = spec = service["spec"] if service else None
        self._slices: dict[str, _Slice] = {}  # the one that changed last comes last
        self._families = (*spec.get("ipFamilies", ()), *_FAMILIES) if spec else _FAMILIES
        ports = _tcp_ports(spec or {})
        matches = (port for key in ("name", "port", "targetPort") for port in ports if str(port.get(key)) == name.port)
        self._port_name: str | None = next((port.get("name", "") for port in matches), None)

    def take(self, document: Json) -> None:
        self.drop(document)
        ports = _tcp_ports(document)
        port = next(filter(self._is_wanted, ports), None)
        pods = {}
        for endpoint in document.get("endpoints") or () if port else ():
            assert port
            name = (endpoint.get("targetRef") or {}).get("name", "")
            http2 = port.get("appProtocol") == "kubernetes.io/h2c"
            pod = Pod(name, endpoint["addresses"][0], port["port"], endpoint.get("nodeName", ""), http2)
            pods[pod] = _state(endpoint)
        found = _Slice(document["addressType"], port is not None, list(map(_in_words, ports)), pods)
        self._slices[document["metadata"]["name"]] = found

    def drop(self, document: Json) -> None:
        self._slices.pop(document["metadata"]["name"], None)

    def _is_wanted(self, port: Json) -> bool:
        if self._port_name is not None:
            return bool(port.get("name", "") == self._port_name)
        return self._name.port in (port.get("name"), str(port["port"]))

    def pods(self) -> list[Pod]:
        """Those that are ready or, if there is none, those that are terminating and still serve."""
        for family in self._families:  # a pod with addresses of both is one backend
            states: dict[Pod, bool | None] = {}
            for each in self._slices.values():
                if each.family == family:
                    states |= each.pods
            if states:
                ready = [pod for pod, state in states.items() if state]
                return ready or [pod for pod, state in states.items() if state is False]
        return []

    @property
    def has_port(self) -> bool:
        return any(each.has_port for each in self._slices.values())

    def check(self) -> None:
        """Raises InputError if the Service cannot have the port. Without pods, its slices show no ports at all."""
        name = self._name
        if self._spec and self._spec.get("type") == "ExternalName":
            raise InputError(f"the Service {name} has no pods, since it is only a name; use that name with http://")
        if self._port_name is not None or self.has_port:
            return
        in_slices = [port for each in self._slices.values() for port in each.ports]
        ports = list(map(_in_words, _tcp_ports(self._spec))) if self._spec else list(dict.fromkeys(in_slices))
        if self._spec or ports:
            raise InputError(f"the Service {name} has no TCP port {name.port}; it has {', '.join(ports) or 'none'}")
        if not self._slices:
            raise InputError(f"there is no Service {name}, or it has no EndpointSlice")
