//! The host's driver for the sequencer board. It sends each frame's tap schedule as fast as the board's
//! memory allows.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use serialport::SerialPort;

use super::line::{ANSWER_TIMEOUT, SerialLine};
use super::protocol::{BAUD, BUFFER_SLOTS, Bitstream, CAPACITY, Kind, PACKET_WORDS, Status, UNPACK_RATE};
use super::schedule::{REPEAT, Start, pack};
use super::settings::{SequencerSettings, Timing, needs_head_start};
use padsm_common::error::{Error, Result, require};

const PORT_TIMEOUT: Duration = Duration::from_millis(5);
/// The pause between status polls of a board that is busy playing.
const PAUSE: Duration = Duration::from_millis(1);
/// A packet's overhead in bytes, and the number of bits per byte on the serial line.
const PACKET_OVERHEAD: usize = 6;
const BYTE_BITS: f64 = 10.0;
/// Number of slots after which the board's own 30 ppm crystal has drifted by 0.1 slot against the radio.
const DRIFT_SLOTS: usize = 3300;

/// The board's event counters since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BoardCounts {
    /// Frames that played to their end.
    pub played: u64,
    /// Frames that were cut short or left out because their schedule came too late.
    pub underruns: u64,
    /// Triggers that came while no frame was waiting for one.
    pub missed_triggers: u64,
    /// Packets that failed their CRC and were sent again.
    pub damaged_packets: u64,
    /// Number of times that the watchdog expired because the host was silent.
    pub silences: u64,
}

/// A frame that has been sent to the board and has not finished playing.
struct Queued {
    words: usize,
    duration: Duration,
    /// The total number of packets sent up to and including this frame's last.
    packets: u64,
}

/// A connection to a sequencer board. Every call has a timeout, and dropping it leaves no tap selected.
pub struct Sequencer<P: Read + Write = Box<dyn SerialPort>> {
    line: SerialLine<P>,
    name: String,
    settings: SequencerSettings,
    timing: Timing,
    /// With a negative skew: the number of slots that must still be cut from the start of the current burst's
    /// tap sequence.
    owed: usize,
    /// The tap codes of the frame that the board can replay from its memory, or empty if there is none.
    stored: Vec<u8>,
    queue: VecDeque<Queued>,
    /// The last board status whose counters have been applied to `report` and `queue`.
    counted: Status,
    report: BoardCounts,
    failed: bool,
}

impl Sequencer {
    /// Opens the board on a serial port, such as `/dev/ttyUSB1`.
    pub fn open(path: &str, settings: &SequencerSettings) -> Result<Self> {
        // Before opening the port, refuse settings that even the external-clock bitstream, the faster of the
        // two, cannot play.
        settings.timing(Bitstream::External)?;
        let port = serialport::new(path, BAUD).timeout(PORT_TIMEOUT).open_native().map_err(|cause| {
            let advice = format!(
                "{cause}; check the path, and that you have permission to use the port (the dialout group)"
            );
            Error::io(format!("cannot open the sequencer on {path}"))(io::Error::other(advice))
        })?;
        #[cfg(target_os = "linux")]
        super::latency::lower(&port);
        Self::new(Box::new(port), path, settings)
    }
}

impl<P: Read + Write> Sequencer<P> {
    /// Sets up the board on a port whose reads and writes time out within some 20 ms. Errors call
    /// the port `name`.
    pub fn new(port: P, name: &str, settings: &SequencerSettings) -> Result<Self> {
        let name = format!("the sequencer on {name}");
        let mut line = SerialLine::find(port).map_err(Error::io(&name))?;
        let timing = settings.timing(line.status.bitstream)?;
        line.set_up(timing.setup).map_err(Error::io(&name))?;
        let (counted, settings) = (line.status, settings.clone());
        let (stored, queue, report) = Default::default();
        Ok(Self { line, name, settings, timing, owed: 0, stored, queue, counted, report, failed: false })
    }

    /// Discards all queued frames, and reconfigures the board with a new skew.
    pub fn set_skew(&mut self, skew: f64) -> Result<()> {
        self.hold(0)?;
        self.settings.skew = skew;
        self.timing = self.settings.timing(self.line.status.bitstream)?;
        self.attempt(|this| this.line.set_up(this.timing.setup))?;
        // A setup packet resets the board's counters, so restart our copy from them.
        self.counted = self.line.status;
        Ok(())
    }

    /// Returns the timing error of the pins, in slots, that remains after the skew is rounded to whole board
    /// clocks. It is positive if they are late.
    pub fn residual(&self) -> f64 {
        self.timing.residual
    }

    /// Returns the most slots that one trigger should play: the buffer's size, or fewer if the board runs on
    /// its own crystal and drifts.
    pub fn longest_burst(&self) -> usize {
        match self.line.status.bitstream {
            Bitstream::External => BUFFER_SLOTS.saturating_sub(self.timing.stretch.max(0) as usize),
            Bitstream::Internal => DRIFT_SLOTS,
        }
    }

    /// Sends one frame's tap codes to the board, without waiting for the acknowledgement.
    ///
    /// The board holds two of the longest frames, or 130 000 slots of short ones. When it is full this waits
    /// for a frame to end, and fails if none does. Any sequence of codes is allowed, such as a sweep's.
    ///
    /// Returns the frame's load time: the longer of its time on the serial line and the time to unpack it.
    /// That is zero for a frame equal to the previous one, which the board replays from memory.
    pub fn push(&mut self, codes: &[u8], start: Start) -> Result<Duration> {
        let Some(&highest) = codes.iter().max() else { return Ok(Duration::ZERO) };
        self.settings.pins.check_code(highest)?;
        let stretch = self.timing.stretch;
        let (added, owed) = match start {
            Start::Trigger => (stretch.max(0) as usize, stretch.min(0).unsigned_abs()),
            Start::Follow => (0, self.owed),
        };
        let skipped = owed.min(codes.len() - 1);
        let codes = [&vec![codes[0]; added], &codes[skipped..]].concat();
        require!(
            codes.len() <= BUFFER_SLOTS || !needs_head_start(self.settings.symbol_rate),
            "above 2.5 Msym/s the sequencer holds a burst of up to {BUFFER_SLOTS} slots, and this one has {}; \
             lower modem.frame_bytes or device.lead_in",
            codes.len()
        );
        let is_repeat = start == Start::Trigger && codes == self.stored;
        let levels = |code| self.settings.pins.levels(code) as u16;
        let words = if is_repeat { vec![REPEAT] } else { pack(&codes, start, levels) };
        require!(
            words.len() <= CAPACITY,
            "a tap schedule of {} slots does not fit the sequencer's memory; lower modem.frame_bytes",
            codes.len()
        );
        self.owed = owed - skipped;
        self.attempt(|this| {
            this.wait_for_room(words.len())?;
            words.chunks(PACKET_WORDS).try_for_each(|words| this.line.send(Kind::Schedule, words))?;
            let duration = Duration::from_secs_f64(codes.len() as f64 / this.settings.symbol_rate);
            this.queue.push_back(Queued { words: words.len(), duration, packets: this.line.sent() });
            Ok(())
        })?;
        let bytes = 2 * words.len() + PACKET_OVERHEAD * words.len().div_ceil(PACKET_WORDS);
        let seconds = (bytes as f64 * BYTE_BITS / f64::from(BAUD)).max(codes.len() as f64 / UNPACK_RATE);
        let is_kept = start == Start::Trigger && codes.len() <= BUFFER_SLOTS;
        self.stored = if is_kept { codes } else { Vec::new() };
        Ok(if is_repeat { Duration::ZERO } else { Duration::from_secs_f64(seconds) })
    }

    /// Waits until the board has acknowledged all pushed frames except the last `spare`.
    ///
    /// With `spare` = 0 this takes a round trip, which is up to 16 ms over USB. To keep the line busy, push a
    /// few frames ahead of the radio and pass that number as `spare`.
    pub fn confirm(&mut self, spare: usize) -> Result<()> {
        let packets = self.queue.iter().nth_back(spare).map_or(0, |frame| frame.packets);
        self.attempt(|this| this.line.wait_for(packets))
    }

    /// Waits until every frame has ended, and fails if one gets no trigger.
    #[cfg(test)]
    pub fn drain(&mut self) -> Result<()> {
        self.attempt(|this| this.wait_for_room(CAPACITY))
    }

    /// Discards all queued frames and selects one tap `code`, or no tap for 0. The pins have changed by the
    /// time this returns.
    pub fn hold(&mut self, code: u8) -> Result<()> {
        self.settings.pins.check_code(code)?;
        let levels = self.settings.pins.levels(code) as u16;
        self.stored.clear();
        self.attempt(|this| this.exchange(Kind::Hold, &[levels]))?;
        self.queue.clear();
        Ok(())
    }

    /// Asks the board for its counts, which takes a round trip.
    pub fn report(&mut self) -> Result<BoardCounts> {
        self.attempt(|this| this.exchange(Kind::Schedule, &[]))?;
        Ok(self.report)
    }

    /// The counts that came with the board's latest answer.
    pub fn latest_report(&self) -> BoardCounts {
        self.report
    }

    fn attempt(&mut self, action: impl FnOnce(&mut Self) -> io::Result<()>) -> Result<()> {
        let result = action(self);
        self.failed = result.is_err();
        result.map_err(|cause| Error::io(&self.name)(cause))
    }

    /// Sends a packet and waits for the answer to it.
    fn exchange(&mut self, kind: Kind, words: &[u16]) -> io::Result<()> {
        self.line.send(kind, words)?;
        self.line.wait_for(self.line.sent())?;
        self.count();
        Ok(())
    }

    fn count(&mut self) {
        let (old, new) = (std::mem::replace(&mut self.counted, self.line.status), self.line.status);
        let grown = |counter: fn(Status) -> u16| u64::from(counter(new).wrapping_sub(counter(old)));
        let (finished, underruns) = (grown(|status| status.finished), grown(|status| status.underruns));
        self.queue.drain(..self.queue.len().min(finished as usize));
        self.report.played += finished.saturating_sub(underruns);
        self.report.underruns += underruns;
        self.report.missed_triggers += grown(|status| status.missed_triggers);
        self.report.damaged_packets += grown(|status| status.damaged_packets);
        self.report.silences += grown(|status| status.silences);
    }

    fn wait_for_room(&mut self, words: usize) -> io::Result<()> {
        self.count();
        let mut progressed = Instant::now();
        while self.queue.iter().map(|frame| frame.words).sum::<usize>() + words > CAPACITY {
            let (frames, limit) = (self.queue.len(), self.queue[0].duration + ANSWER_TIMEOUT);
            self.exchange(Kind::Schedule, &[])?;
            if self.queue.len() < frames {
                progressed = Instant::now();
            } else if progressed.elapsed() > limit {
                let advice = format!(
                    "no trigger came, and {frames} frames still wait for one; \
                     check the wire from the radio's TX-active pin or the RF detector"
                );
                return Err(io::Error::new(ErrorKind::TimedOut, advice));
            } else {
                std::thread::sleep(PAUSE);
            }
        }
        Ok(())
    }
}

impl<P: Read + Write> Drop for Sequencer<P> {
    fn drop(&mut self) {
        // Tell the board to select no tap. If this packet is lost, the board's watchdog does so later.
        let sent = self.line.send(Kind::Hold, &[self.settings.pins.levels(0) as u16]);
        if sent.is_ok() && !self.failed {
            self.line.wait_for(self.line.sent()).ok();
        }
    }
}
