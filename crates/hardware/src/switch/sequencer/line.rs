//! The host's end of the serial line to the sequencer. Packets are sent in order, and retransmitted until the
//! board acknowledges them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use super::protocol::{Deframer, Kind, Packet, Setup, Status, VERSION};

/// The board counts as unresponsive if it does not reply within this time.
pub const ANSWER_TIMEOUT: Duration = if cfg!(test) { Duration::from_secs(1) } else { Duration::from_secs(3) };
/// The retransmission timeout. It is well above the 16 ms for which a USB bridge may buffer a reply.
const RETRY: Duration = Duration::from_millis(100);
/// The most unacknowledged packets. It must be under half of the 256 sequence numbers.
const WINDOW: usize = 100;

pub struct SerialLine<P> {
    port: P,
    deframer: Deframer,
    /// The packets from number `status.expected` on, which the board has yet to acknowledge.
    in_flight: VecDeque<Vec<u8>>,
    /// The packets acknowledged since the setup.
    pub acknowledged: u64,
    /// The board's latest answer.
    pub status: Status,
}

impl<P: Read + Write> SerialLine<P> {
    /// Polls until the board replies, whatever state an earlier program left it in. `status` then identifies
    /// its bitstream.
    pub fn find(port: P) -> io::Result<Self> {
        let (deframer, in_flight, status) = Default::default();
        let mut line = Self { port, deframer, in_flight, acknowledged: 0, status };
        line.status = line.ask(&Packet::new(Kind::Poll, 0, &[]), |_| true)?;
        Ok(line)
    }

    pub fn set_up(&mut self, setup: Setup) -> io::Result<()> {
        // Advance the sequence number by 128, so that a stale reply to an earlier program cannot match.
        let sequence = self.status.expected.wrapping_add(128);
        let done = |status: &Status| status.ready && status.expected == sequence.wrapping_add(1);
        let words = setup.words();
        self.status = self.ask(&Packet::new(Kind::Setup, sequence, &words), done)?;
        Ok(())
    }

    /// Sends `packet` repeatedly until a reply satisfies `wanted`, and returns that reply.
    fn ask(&mut self, packet: &Packet, wanted: impl Fn(&Status) -> bool) -> io::Result<Status> {
        let began = Instant::now();
        while began.elapsed() < ANSWER_TIMEOUT {
            self.write(&packet.bytes())?;
            let asked = Instant::now();
            while asked.elapsed() < RETRY {
                if let Some(status) = self.read()?.into_iter().rfind(&wanted) {
                    return Ok(status);
                }
            }
        }
        Err(no_answer())
    }

    /// The packets sent since the setup.
    pub fn sent(&self) -> u64 {
        self.acknowledged + self.in_flight.len() as u64
    }

    pub fn send(&mut self, kind: Kind, words: &[u16]) -> io::Result<()> {
        self.wait_for((self.sent() + 1).saturating_sub(WINDOW as u64))?;
        let sequence = self.status.expected.wrapping_add(self.in_flight.len() as u8);
        let bytes = Packet::new(kind, sequence, words).bytes();
        self.write(&bytes)?;
        self.in_flight.push_back(bytes);
        Ok(())
    }

    /// Waits until the board has acknowledged `packets` packets in total, retransmitting as needed.
    pub fn wait_for(&mut self, packets: u64) -> io::Result<()> {
        let (mut progressed, mut active) = (Instant::now(), Instant::now());
        while self.acknowledged < packets {
            let (acknowledged, damaged) = (self.acknowledged, self.status.damaged_packets);
            for status in self.read()? {
                self.note(status)?;
                active = Instant::now();
            }
            if self.acknowledged > acknowledged {
                progressed = Instant::now();
            } else if progressed.elapsed() > ANSWER_TIMEOUT {
                return Err(no_answer());
            }
            if self.status.damaged_packets != damaged || active.elapsed() > RETRY {
                self.write(&self.in_flight.iter().flatten().copied().collect::<Vec<_>>())?;
                active = Instant::now();
            }
        }
        Ok(())
    }

    fn note(&mut self, status: Status) -> io::Result<()> {
        let taken = usize::from(status.expected.wrapping_sub(self.status.expected));
        if !status.ready || taken > self.in_flight.len() {
            return Err(io::Error::other(
                "the board was reset, or another program is using it; check its power and its clock",
            ));
        }
        self.in_flight.drain(..taken);
        self.acknowledged += taken as u64;
        self.status = status;
        Ok(())
    }

    /// Returns the status replies that arrive within the port's timeout.
    fn read(&mut self) -> io::Result<Vec<Status>> {
        let mut bytes = [0; 4096];
        let length = moved(self.port.read(&mut bytes))?;
        let packets = bytes[..length].iter().filter_map(|&byte| self.deframer.push(byte)?.ok());
        let status = |packet: Packet| {
            Status::from_packet(&packet).ok_or_else(|| {
                io::Error::other(format!(
                    "the board speaks version {} of the protocol and padsm version {VERSION}; \
                     load the bitstream from this release's hw/",
                    packet.version()
                ))
            })
        };
        packets.filter(Packet::is_reply).map(status).collect()
    }

    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let mut progressed = Instant::now();
        while !bytes.is_empty() {
            match moved(self.port.write(bytes))? {
                0 if progressed.elapsed() > ANSWER_TIMEOUT => return Err(no_answer()),
                0 => {}
                length => (bytes, progressed) = (&bytes[length..], Instant::now()),
            }
        }
        Ok(())
    }
}

/// Converts the result of a port read or write into a byte count. A timeout gives 0, and a disconnected port
/// gives an error.
fn moved(result: io::Result<usize>) -> io::Result<usize> {
    use ErrorKind::{Interrupted, TimedOut, WouldBlock};
    let cause = match result {
        Ok(0) => ErrorKind::UnexpectedEof.into(),
        Ok(length) => return Ok(length),
        Err(cause) if matches!(cause.kind(), TimedOut | WouldBlock | Interrupted) => return Ok(0),
        Err(cause) => cause,
    };
    Err(io::Error::new(cause.kind(), format!("the port is gone ({cause}); check the board's USB cable")))
}

fn no_answer() -> io::Error {
    let advice =
        "the board does not answer; check that this is its port and that it has the bitstream from hw/";
    io::Error::new(ErrorKind::TimedOut, advice)
}
