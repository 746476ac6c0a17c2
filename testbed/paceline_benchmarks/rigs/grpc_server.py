"""A grpcio server of a chosen speed. Run it as a module, with a service time in seconds and a number of slots.

A request states its size as text. The server prints its port as JSON, and ends when its standard input does.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

METHOD = "/bench.Work/Do"


def main(service_s: float, slots: int) -> None:
    def work(request: bytes, context: object) -> bytes:
        if service_s:
            time.sleep(service_s * float(request))
        return b"done"

    methods = {"Do": grpc.unary_unary_rpc_method_handler(work)}
    server = grpc.server(ThreadPoolExecutor(slots), [grpc.method_handlers_generic_handler("bench.Work", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(json.dumps(port), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
