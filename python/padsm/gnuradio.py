"""The transmitter and the receiver as GNU Radio blocks.

`python -m padsm.gnuradio` prints the folder with their definitions for GRC, and an example.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import NDArray

from . import Feed, Flowgraph, Frame

__all__ = ["GRC_FOLDER", "Receiver", "Transmitter"]

GRC_FOLDER = Path(__file__).with_name("grc")
_PDUS, _FAILED = pmt.intern("pdus"), pmt.intern("failed")
#: The silence after the last frame in the queue. A receiver needs samples past a frame's end to finish it,
#: and the filters on the way hold some back.
_TAIL_SLOTS = 1024


class Transmitter(gr.sync_block):  # type: ignore[misc]
    """Sends each PDU, of up to 8192 bytes, as one frame. `last` in its metadata marks the end of a transfer.

    The outputs are the samples, and the tap code of each sample: the tap plus 1, or 0 for none. Without `taps`,
    the flowgraph's rule picks them from an emulated sweep.
    """

    def __init__(
        self,
        flowgraph: str = "office",
        settings: Mapping[str, object] | None = None,
        taps: Sequence[int] | None = None,
    ) -> None:
        super().__init__(name="padsm_transmitter", in_sig=None, out_sig=[np.complex64, np.uint8])
        self.link = Flowgraph(flowgraph, settings)
        if taps is None or len(taps) == 0:
            taps = self.link.choose_taps(self.link.sweep())
        self._transmitter = self.link.transmitter(taps)
        self.taps = self._transmitter.taps
        self._queue: deque[tuple[NDArray[np.uint8], bool]] = deque()
        self._samples: NDArray[np.complex64] = np.zeros(0, np.complex64)
        self._codes: NDArray[np.uint8] = np.zeros(0, np.uint8)
        self._is_quiet = True
        self.message_port_register_in(_PDUS)
        self.set_msg_handler(_PDUS, self.take_pdu)

    def take_pdu(self, pdu: Any) -> None:
        if not (pmt.is_pair(pdu) and pmt.is_u8vector(pmt.cdr(pdu))):
            gr.log.error("padsm: a message is no PDU of bytes, and is dropped")
            return
        meta = pmt.car(pdu)
        last = pmt.is_dict(meta) and pmt.is_true(pmt.dict_ref(meta, pmt.intern("last"), pmt.PMT_F))
        self._queue.append((np.array(pmt.u8vector_elements(pmt.cdr(pdu)), np.uint8), last))

    def _next_feed(self) -> Feed | None:
        while self._queue:
            try:
                feed = self._transmitter.send(*self._queue.popleft())
            except ValueError as error:
                gr.log.error(f"padsm: a PDU is dropped: {error}")
            else:
                self._is_quiet = False
                return feed
        if self._is_quiet:
            return None
        self._is_quiet = True
        return Feed(np.zeros(_TAIL_SLOTS * self.link.sps), np.zeros(_TAIL_SLOTS))

    def work(self, input_items: Sequence[NDArray[Any]], output_items: Sequence[NDArray[Any]]) -> int:
        if len(self._samples) == 0 and (feed := self._next_feed()):
            self._samples, self._codes = feed.samples, np.repeat(feed.codes, self.link.sps)
        count = min(len(self._samples), len(output_items[0]))
        output_items[0][:count], output_items[1][:count] = self._samples[:count], self._codes[:count]
        self._samples, self._codes = self._samples[count:], self._codes[count:]
        return count


class Receiver(gr.sync_block):  # type: ignore[misc]
    """Takes a stream for each antenna, and gives each good frame's payload as a PDU on `pdus`.

    A frame that failed its CRC comes on `failed`, with no bytes. The metadata has `sequence`, `last`, `kind`,
    `start`, `snr_db`, `carrier_offset`, and any `diagnosis`.
    """

    def __init__(
        self, flowgraph: str = "office", settings: Mapping[str, object] | None = None, antennas: int = 1
    ) -> None:
        self.link = Flowgraph(flowgraph, settings)
        self._receiver = self.link.receiver(antennas, blocks=False)
        super().__init__(name="padsm_receiver", in_sig=[np.complex64] * antennas, out_sig=None)
        self.message_port_register_out(_PDUS)
        self.message_port_register_out(_FAILED)

    def _publish(self, frames: list[Frame]) -> None:
        keys = ["sequence", "last", "kind", "start", "snr_db", "carrier_offset", "diagnosis"]
        for frame in frames:
            meta = pmt.to_pmt({key: getattr(frame, key) for key in keys if getattr(frame, key) is not None})
            payload = list(frame.payload or b"")
            port = _FAILED if frame.payload is None else _PDUS
            self.message_port_pub(port, pmt.cons(meta, pmt.init_u8vector(len(payload), payload)))

    def work(self, input_items: Sequence[NDArray[Any]], output_items: Sequence[NDArray[Any]]) -> int:
        self._publish(self._receiver.push(np.stack(input_items, axis=1)))
        return len(input_items[0])

    def stop(self) -> bool:
        ended, self._receiver = self._receiver, self.link.receiver(self._receiver.antennas, blocks=False)
        self._publish(ended.finish())
        return True


if __name__ == "__main__":
    print(GRC_FOLDER)
