"""Damages messages and splits them."""

PIECES = [b"\r", b"\n", b"\r\n", b"\0", b" ", b"\t", b":", b";", b",", b"0", b"f", b"\xff", b""]
PIECES += [b"\r\nContent-Length: 3", b"\r\nTransfer-Encoding: chunked", b"\r\nConnection: host, transfer-encoding"]


def damaged(data, rng):
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(data) or 1)
        data = data[:at] + rng.choice([*PIECES, rng.randbytes(1)]) + data[at + rng.randrange(2) :]
    return data


def split(data, rng):
    cuts = sorted({0, len(data), *(rng.randrange(len(data) or 1) for _ in range(rng.choice([0, 1, 3, 100])))})
    return [data[cuts[i] : cuts[i + 1]] for i in range(len(cuts) - 1)]
