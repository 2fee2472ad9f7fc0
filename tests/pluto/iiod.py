"""Serves the mock radios in iiod's text protocol: the base station at 127.0.0.1, the UE at 127.0.0.2."""

import argparse
import errno
import socket
import sys
import threading
from typing import NoReturn

from radios import Air, Pluto, Stream

PORT = 30431

PARSER = argparse.ArgumentParser(description=__doc__)
PARSER.add_argument("--delay", type=int, default=0, help="samples by which the RF lags the tap code")
PARSER.add_argument("--offset", type=float, default=19_600, help="Hz between the two carriers")
PARSER.add_argument("--hear-self", action="store_true", help="the base station's RX is on an antenna")
PARSER.add_argument("--slow", type=float, default=1, help="stretch time, to rule out a busy host")
PARSER.add_argument("--steady", action="store_true", help="stop the clock while the mock is not running")
PARSER.add_argument("--link", type=float, default=0, help="bytes/s of a stream; 0 has no limit")
PARSER.add_argument(
    "--levels",
    type=lambda text: [float(level) for level in text.split(",")],
    default="-14,-9,-20,-2,-17,-11,-24,-6,-15,0,-19,-8,-22,-4,-13,-26",
    help="the 16 taps' gains in dB, as --levels=-14,-9,...",
)


class Connection:
    def __init__(self, air: Air, pluto: Pluto, peer: socket.socket) -> None:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.air, self.pluto, self.peer, self.source = air, pluto, peer, peer.makefile("rb")
        self.stream: Stream | None = None

    def answer(self, number: int, data: bytes = b"") -> None:
        self.peer.sendall(b"%d\n" % number + data)

    def text(self, value: object, end: bytes = b"") -> None:
        data = str(value).encode() + end
        self.answer(len(data), data + b"\n")

    def carry(self, data: bytes) -> bytes:
        if self.air.options.link:
            self.air.clock.sleep_until(self.air.clock.now() + len(data) / self.air.options.link)
        return data

    def close_stream(self) -> None:
        if self.stream:
            self.stream.close()
        self.stream = None

    def obey(self, verb: str, *words: str) -> None:
        if verb == "WRITEBUF" and self.stream:
            self.answer(0)
            self.stream.push(self.carry(self.source.read(int(words[1]))))
            self.answer(int(words[1]))
        elif verb == "READBUF" and self.stream:
            data = self.carry(self.stream.pull())
            self.answer(len(data), b"00000003\n" + data)
        elif verb == "READ":
            self.text(self.pluto.read(*words), b"\0")
        elif verb == "WRITE":
            self.pluto.write(self.source.read(int(words[-1])).decode().rstrip("\0\n"), *words[:-1])
            self.answer(int(words[-1]))
        elif verb == "OPEN":
            self.stream = Stream(self.air, self.pluto, words[0], int(words[1]))
            self.answer(0)
        elif verb == "CLOSE":
            self.close_stream()
            self.answer(0)
        elif verb == "PRINT":
            self.air.log(self.pluto, "context")
            self.text(self.pluto.describe())
        elif verb == "VERSION":
            self.peer.sendall(b"0.24.mock000\n")
        else:
            self.answer(0 if verb in ("TIMEOUT", "SET", "GETTRIG") else -errno.EINVAL)

    def serve(self) -> None:
        with self.peer, self.source:
            try:
                for words in filter(None, (line.decode().split() for line in self.source)):
                    if words[0] == "EXIT":
                        break
                    try:
                        self.obey(*words)
                    except ConnectionError:
                        raise
                    except OSError as error:
                        self.air.log(self.pluto, f"refused {' '.join(words)}: {error.strerror}")
                        self.answer(-(error.errno or errno.EIO))
            except ConnectionError:
                pass
            finally:
                self.close_stream()


def listen(air: Air, pluto: Pluto, server: socket.socket) -> NoReturn:
    while True:
        threading.Thread(target=Connection(air, pluto, server.accept()[0]).serve, daemon=True).start()


def main() -> None:
    air = Air(PARSER.parse_args())
    sys.setswitchinterval(0.0002)
    for pluto, address in (air.bs, "127.0.0.1"), (air.ue, "127.0.0.2"):
        server = socket.create_server((address, PORT))
        threading.Thread(target=listen, args=(air, pluto, server), daemon=True).start()
    print("ready", flush=True)
    air.clock.run()


if __name__ == "__main__":
    main()
