"""One mock USRP E320 as libuhd sees it: discovery, RPC calls, and CHDR packets.

UHD's own simulator plays the RFNoC graph: the management packets, and the registers that describe the blocks.
The radio block's registers, its queue of timed commands and its two streams are modelled here.
"""

import logging
import selectors
import socket
import struct
import sys
import types
from collections import deque
from collections.abc import Callable
from pathlib import Path

import fpga
import msgpack
import numpy as np
import uhd
from uhd.chdr import ChdrPacket, ChdrWidth

# usrp_mpm's __init__.py starts a whole MPM daemon, which does not run as Debian ships it.
sys.modules["usrp_mpm"] = types.ModuleType("usrp_mpm")
sys.modules["usrp_mpm"].__path__ = [str(Path(uhd.__file__).parents[1] / "usrp_mpm")]
logging.Logger.trace = logging.Logger.debug
from usrp_mpm.simulator import rfnoc_graph as simulator

DISCOVERY_PORT, RPC_PORT, CHDR_PORT = 49600, 49601, 49153
# CHDR packet types, and the opcodes of control and stream commands.
MANAGEMENT, STREAM_STATUS, STREAM_COMMAND, CONTROL, DATA, TIMED_DATA = 0, 1, 2, 4, 6, 7
WRITE, READ, INITIALISE = 1, 2, 0
# The radio block's registers.
COMPAT, TIME_LOW, TIME_HIGH, SAMPLE_WIDTH = 0, 4, 8, 0x1004
RX_COMMAND, RX_TIME_LOW, RX_TIME_HIGH, RX_PACKET_SAMPLES = 0x1014, 0x1020, 0x1024, 0x1028
RX_DATA, TX_IDLE = 0x103C, 0x1040
ERROR_PORT, ERROR_HOST_PORT, ERROR_HOST, ERROR_ADDRESS = 0x1048, 0x104C, 0x1050, 0x1054
GPIO_OUT, GPIO_IN = 0x80000 + 184 * 8, 0x80000 + 20 * 8
CHANNEL_STRIDE = 0x80
TX_BUFFER_BYTES = 1 << 17
Address = tuple[str, int]


def chdr(kind: int, endpoint: int, body: bytes, sequence: int = 0) -> bytes:
    return struct.pack("<HHHH", endpoint, 8 + len(body), sequence & 0xFFFF, kind << 5) + body


class Command:
    """A control packet from the host."""

    def __init__(self, packet: bytes, sender: Address) -> None:
        self.packet, self.sender = packet, sender
        head, self.host = struct.unpack_from("<IH", packet, 8)
        self.port, self.is_ack = head & 0x3FF, bool(head >> 31)
        self.time = struct.unpack_from("<Q", packet, 16)[0] if head >> 30 & 1 else None
        operation, self.value = struct.unpack_from("<II", packet, len(packet) - 8)
        self.address, self.opcode = operation & 0xFFFFF, operation >> 24 & 15

    def answer(self, endpoint: int, value: int) -> bytes:
        head = struct.unpack_from("<I", self.packet, 8)[0] | 1 << 31
        body = struct.pack("<II", head, endpoint) + self.packet[16:-4] + struct.pack("<I", value)
        return chdr(CONTROL, self.host, body)


class Usrp:
    """All mock radios count the same samples, from `now`. The host's time is that count plus `epoch`."""

    def __init__(
        self, name: str, ip: str, events: selectors.BaseSelector, rate: int, latency: int, in_band: bool
    ):
        self.name, self.ip, self.events, self.rate = name, ip, events, rate
        self.now = self.epoch = 0
        self.transmitter = fpga.Transmitter(name, latency, self.report, self.release)
        self.panel = fpga.Panel(in_band)
        self.registers = {COMPAT: 1, SAMPLE_WIDTH: 32 << 16 | 1}
        self.commands: deque[Command] = deque()
        self.tuned: dict[str, float] = {}
        self.control_address = self.tx_address = ("", 0)
        self.tx_host = self.tx_packets = self.tx_bytes = 0
        self.rx_time: int | None = None
        self.rx_bytes, self.rx_sequence = b"", 0

        self.endpoint = simulator.StreamEndpointNode(0, None, None)
        self.endpoint.begin_input = self.transmitter.packets.clear
        nodes = [simulator.XportNode(0), simulator.XbarNode(0, [2], [0]), self.endpoint]
        self.graph = simulator.RFNoCGraph(nodes, logging.getLogger(name), 0, self, ChdrWidth.W64, 0xE320)
        self.graph.regs.blocks[
            0
        ].ctrl_fifo_size = 9  # This is a power of two: room for about 100 timed writes.

        self.discovery = self.listen(socket.SOCK_DGRAM, DISCOVERY_PORT, self.be_found)
        self.link = self.listen(socket.SOCK_DGRAM, CHDR_PORT, self.take_packet)
        self.link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * TX_BUFFER_BYTES)
        self.server = self.listen(socket.SOCK_STREAM, RPC_PORT, self.accept)
        self.server.listen()

    def listen(self, kind: int, port: int, handle: Callable[[], None]) -> socket.socket:
        listener = socket.socket(socket.AF_INET, kind)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((self.ip, port))
        self.events.register(listener, selectors.EVENT_READ, handle)
        return listener

    def identity(self) -> dict[str, str]:
        return {
            "type": "e3xx",
            "product": "e320",
            "serial": self.ip.replace(".", ""),
            "name": self.name,
            "fpga": "XG",
        }

    def be_found(self) -> None:
        """Answers UHD's discovery requests, and echoes the packets by which the host finds the MTU."""
        request, sender = self.discovery.recvfrom(1 << 16)
        fields = ";".join(f"{key}={value}" for key, value in self.identity().items())
        found = f"USRP-MPM;{fields};claimed=False".encode()
        self.discovery.sendto(found if request.startswith(b"MPM-DISC") else request, sender)

    def accept(self) -> None:
        connection, requests = self.server.accept()[0], msgpack.Unpacker()

        def serve() -> None:
            try:
                data = connection.recv(1 << 16)
                requests.feed(data)
                for _, number, method, arguments in requests:
                    connection.sendall(msgpack.packb([1, number, None, self.call(method, arguments)]))
            except ConnectionError:
                data = b""
            if not data:
                self.events.unregister(connection)
                connection.close()

        self.events.register(connection, selectors.EVENT_READ, serve)

    def call(self, method: str, arguments: list) -> object:
        """The result of an RPC call. The first argument of most is the claim's token."""
        match method.removeprefix("db_0_"), arguments[1:]:
            case "set_device_id", [number]:
                self.graph.set_device_id(number)
            case "get_timekeeper_time", [_, at_last_pps]:
                return self.epoch + self.now - self.now % self.rate * at_last_pps
            case "set_timekeeper_time", [_, time, at_next_pps]:
                self.epoch = time - self.now + self.now % self.rate * at_next_pps
            case "catalina_tune", [chain, frequency]:
                self.tuned[chain[:2]] = frequency
                return frequency
            case "get_freq", [chain]:
                return self.tuned.get(chain[:2], 0.0)
            case "set_gain" | "set_bw_filter", [_, value]:
                return value
            case "ping", _:
                return arguments[0]
        clock = {"name": "radio_clk", "freq": str(self.rate), "mutable": "true"}
        link = {
            "ipv4": self.ip,
            "port": str(CHDR_PORT),
            "type": "sfp",
            "link_rate": "125000000",
            "mtu": "8000",
        }
        return {
            "get_device_info": self.identity() | {"connection": "remote", "mpm_version": "4.2", "rev": "0"},
            "get_dboard_info": [{"pid": "272", "serial": "0", "rev": "1", "eeprom_version": "0"}],
            "get_init_status": ["true", ""],
            "get_mpm_compat_num": [4, 2],
            "get_proto_ver": 0x100,
            "get_chdr_width": 64,
            "get_device_id": self.graph.get_device_id(),
            "get_chdr_link_types": ["udp"],
            "get_chdr_link_options": [link],
            "get_num_timekeepers": 1,
            "get_clocks": [clock, {"name": "bus_clk", "freq": "200e6"}, {"name": "ctrl_clk", "freq": "40e6"}],
            "claim": "token",
            "supports_feature": False,
            **dict.fromkeys(("init", "reclaim", "unclaim"), True),
            **dict.fromkeys(
                (
                    "get_log_buf",
                    "list_updateable_components",
                    "get_mb_sensors",
                    "get_gpio_banks",
                    "db_0_get_sensors",
                ),
                (),
            ),
            "get_mb_eeprom": {},
            "get_db_eeprom": {},
            **dict.fromkeys(("get_clock_source", "get_time_source"), "internal"),
            **dict.fromkeys(("get_clock_sources", "get_time_sources"), ("internal",)),
            **dict.fromkeys(("db_0_get_master_clock_rate", "db_0_set_catalina_clock_rate"), float(self.rate)),
        }.get(method)

    def send_packet(self, packet: ChdrPacket, address: Address) -> None:
        """UHD's simulator sends through this."""
        self.link.sendto(bytes(packet.serialize()), address)

    def take_packet(self) -> None:
        packet, sender = self.link.recvfrom(1 << 16)
        length, flags = struct.unpack_from("<2xH2xH", packet)
        kind = flags >> 5 & 7
        if kind == MANAGEMENT:
            parsed = ChdrPacket.deserialize(ChdrWidth.W64, bytearray(packet))
            entry = (simulator.NodeType.XPORT, 0)
            if answer := self.graph.handle_packet(parsed, entry, sender, sender, length):
                self.send_packet(answer, sender)
        elif kind == CONTROL and not (command := Command(packet[:length], sender)).is_ack:
            self.control_address = sender
            self.commands.append(command)
        elif kind == STREAM_COMMAND:
            self.tx_host, opcode = struct.unpack_from("<HB", packet, 8)
            self.tx_address = sender
            if opcode & 15 == INITIALISE:
                self.tx_packets, self.tx_bytes = -1, -length
            self.release(length)
        elif kind in (DATA, TIMED_DATA):
            time = struct.unpack_from("<Q", packet, 8)[0] - self.epoch if kind == TIMED_DATA else None
            words = np.frombuffer(packet[8 if time is None else 16 : length], "<i2").reshape(-1, 2)
            self.transmitter.packets.append(fpga.Packet(time, words, bool(flags >> 9 & 1), length))

    def release(self, size: int) -> None:
        """Flow control: tells the host that a packet has left the transmit buffer."""
        self.tx_packets, self.tx_bytes = self.tx_packets + 1, self.tx_bytes + size + -size % 8
        words = [
            self.endpoint.epid | TX_BUFFER_BYTES << 24,
            0xFFFFFF | self.tx_packets << 24,
            self.tx_bytes,
            0,
        ]
        self.link.sendto(chdr(STREAM_STATUS, self.tx_host, struct.pack("<4Q", *words)), self.tx_address)

    def report(self, code: int, time: int) -> None:
        """Sends one of the transmitter's messages, as a timed write to the address that the host has set up."""
        if code != fpga.BURST_ACK:
            print(self.name, "underflow" if code == fpga.UNDERRUN else "late packet")
        registers = self.registers
        head = registers[ERROR_HOST_PORT] | registers[ERROR_PORT] << 10 | 1 << 20 | 1 << 30
        operation = registers[ERROR_ADDRESS] | 15 << 20 | WRITE << 24
        body = struct.pack("<IIQII", head, self.endpoint.epid, time + self.epoch, operation, code)
        self.link.sendto(chdr(CONTROL, registers[ERROR_HOST], body), self.control_address)

    def run_commands(self, end: int) -> None:
        """Runs, in order, the commands that are due before `end`. A late one runs at once, with no error."""
        time = self.now
        while self.commands:
            command = self.commands[0]
            if command.time is not None:
                if command.time - self.epoch >= end:
                    return
                time = max(time, command.time - self.epoch)
            self.commands.popleft()
            value = command.value
            if command.port == 0:
                value = self.graph.regs.read(command.address) if command.opcode == READ else value
            elif command.opcode == READ:
                value = self.read_register(command.address, time)
            elif command.opcode == WRITE:
                self.write_register(command.address, value, time)
            self.link.sendto(command.answer(self.endpoint.epid, value), command.sender)

    def read_register(self, address: int, time: int) -> int:
        if address == TIME_LOW:
            self.registers[TIME_HIGH], self.registers[TIME_LOW] = divmod(time + self.epoch, 1 << 32)
        elif address in (RX_DATA, RX_DATA + CHANNEL_STRIDE):
            address += TX_IDLE - RX_DATA  # The host tests the path to the transceiver by looping it back.
        return self.panel.read() if address == GPIO_IN else self.registers.get(address, 0)

    def write_register(self, address: int, value: int, time: int) -> None:
        self.registers[address] = value
        if address == GPIO_OUT:
            self.panel.writes.append((time, value))
        elif address == RX_COMMAND:
            if value >> 31:
                time = max(
                    time, (self.registers[RX_TIME_HIGH] << 32 | self.registers[RX_TIME_LOW]) - self.epoch
                )
            self.rx_time, self.rx_bytes = time if value & 3 else None, b""
            print(self.name, "receiving" if value & 3 else "stopped")

    def receive(self, samples: bytes) -> None:
        """Takes the samples from `now` on, and sends the host each packet that they fill."""
        if self.rx_time is None:
            return
        self.rx_bytes += samples[4 * max(self.rx_time - self.now, 0) :]
        while len(self.rx_bytes) >= (size := 4 * self.registers[RX_PACKET_SAMPLES]):
            body = struct.pack("<Q", self.rx_time + self.epoch) + self.rx_bytes[:size]
            packet = chdr(TIMED_DATA, self.endpoint.dst_epid, body, self.rx_sequence)
            self.link.sendto(packet, self.graph.dst_to_addr(self.endpoint))
            self.rx_bytes, self.rx_sequence = self.rx_bytes[size:], self.rx_sequence + 1
            self.rx_time += size // 4
