//! The switch on a sequencer board, which each of the radio's bursts triggers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use num_complex::Complex32;

use super::header::GpioHeader;
use super::sequencer::protocol::Bitstream;
use super::sequencer::{self, BoardCounts, Sequencer, Start};
use super::{Pacing, Purpose, Switch, SwitchSettings, Trigger, X4XX_GPIO, delay};
use crate::radio::StreamErrors;
use crate::radio::soapy::{Device, Model};
use padsm_common::error::{Error, Result, require};
use padsm_phy::waveform::Feed;

/// Number of silent slots at each end of a burst. They outlast the time for which an RF detector must be low
/// before it can trigger again.
const SPARE: usize = 4;
/// Number of silent slots at each end of a burst above 2.5 Msym/s. They outlast the ten clock cycles that the
/// board may take to end its first slot.
const PACED_SPARE: usize = 12;
/// How long, in seconds, the TX-active pin must be low before its rise counts as a trigger. It stays high
/// through a burst's silent slots, and falls only in the 50 µs between bursts.
const TX_ACTIVE_QUIET: f64 = 10e-6;
/// A carrier sample sent at the start of a burst, to give an RF detector a sharp edge. No tap is selected
/// during it.
const MARKER: Complex32 = Complex32::new(0.9, 0.0);
/// Tap schedules are sent to the board this many seconds ahead of their frames, which covers a USB bridge's
/// round trip.
const LOOK_AHEAD: f64 = 0.03;
/// The limit in slots on how far ahead schedules are sent. It leaves room in the board's memory for the
/// frames already queued in the radio.
const MOST_LOOK_AHEAD: usize = 40_000;
/// The most slots of look-ahead for a repeated frame, which takes no room on the board. This bounds the host's
/// memory.
const MOST_REPEATED_LOOK_AHEAD: usize = 400_000;
/// A round trip this slow shows that the USB bridge's latency timer is still at its 16 ms default.
const SLOW_ROUND_TRIP: Duration = Duration::from_millis(10);
const WATCHDOG: Duration = Duration::from_secs(10);
/// The seconds between two packets that feed the board's watchdog during a long burst.
const KEEP_ALIVE: f64 = 1.0;

pub struct SequencerSwitch {
    board: Sequencer,
    settings: SwitchSettings,
    trigger: Trigger,
    /// The load time of each frame whose schedule has been sent to the board, but whose samples have not gone
    /// to the radio.
    staged: VecDeque<Duration>,
    /// The board's counters at the last `hold`, as the baseline for new errors.
    base: BoardCounts,
    /// Number of silent gaps inside frames since the last `hold`. An RF detector triggers again after each,
    /// so these extra triggers are not errors.
    silences: u64,
    /// The sample index in this burst at which a packet was last sent to the board, which resets its
    /// watchdog.
    heard: usize,
    codes: Vec<u8>,
    /// Keeps the radio open until the board has released its tap, because padsm's exit waits only for open radios.
    _radio: Device,
}

impl SequencerSwitch {
    pub fn open(device: &Device, settings: &SwitchSettings, purpose: Purpose) -> Result<Self> {
        let Some(port) = &settings.port else {
            return Err(Error::Invalid(
                "the sequencer needs its serial port; add --port, such as --port /dev/ttyUSB1".into(),
            ));
        };
        require!(
            purpose == Purpose::Sweep || !settings.is_paced() || device.is_timed(),
            "above 2.5 Msym/s the sequencer needs timed bursts, and the {} has no clock for them; lower the \
             symbol rate, or use --switch in-band",
            device.name()
        );
        require!(
            purpose == Purpose::Sweep
                || device.model() != Model::X4xx
                || settings.trigger == Some(Trigger::Detector),
            "the {} cannot trigger the sequencer from a pin: {X4XX_GPIO}. Wire an RF detector, and set \
             switch.trigger = \"detector\"",
            device.name()
        );
        let header = GpioHeader::find(device, settings.gpio_bank.as_ref())?.filter(GpioHeader::is_usrp);
        let trigger =
            settings.trigger.unwrap_or(if header.is_some() { Trigger::TxActive } else { Trigger::Detector });
        if (purpose, trigger) == (Purpose::Data, Trigger::TxActive) {
            let Some(mut header) = header else {
                return Err(Error::Invalid(format!(
                    "the {} has no TX-active pin; use an RF detector, with switch.trigger = \"detector\"",
                    device.name()
                )));
            };
            require!(
                settings.tx_channel == 0,
                "a USRP's TX-active pin follows channel 0 only, and device.tx_channel is {}; send on channel 0, \
                 or use an RF detector, with switch.trigger = \"detector\"",
                settings.tx_channel
            );
            let (pin, width) = (settings.trigger_pin, header.width());
            require!(
                pin < width,
                "switch.trigger_pin is {pin}; the {} has pins 0 to {}, so choose one of those",
                device.name(),
                width - 1
            );
            header.show_transmission(pin)?;
        }
        let mut board = sequencer::SequencerSettings {
            skew: -settings.advance,
            clock_offset: settings.clock_offset,
            watchdog: WATCHDOG,
            pins: settings.pins.clone(),
            ..sequencer::SequencerSettings::new(settings.symbol_rate)
        };
        if trigger == Trigger::TxActive {
            board.quiet = board.quiet.min(TX_ACTIVE_QUIET * settings.symbol_rate);
        }
        let (mut board, settings) = (Sequencer::open(port, &board)?, settings.clone());
        check_latency(&mut board, port)?;
        Ok(Self {
            board,
            settings,
            trigger,
            staged: VecDeque::new(),
            base: BoardCounts::default(),
            silences: 0,
            heard: 0,
            codes: Vec::new(),
            _radio: device.clone(),
        })
    }

    fn margins(&self) -> [usize; 2] {
        self.settings.margins(if self.settings.is_paced() { PACED_SPARE } else { SPARE }, true)
    }
}

/// Warns if the USB serial bridge is slow. It takes the fastest of a few round trips, to exclude delays of a
/// busy host.
fn check_latency(board: &mut Sequencer, port: &str) -> Result<()> {
    let mut least = Duration::MAX;
    for _ in 0..4 {
        let asked = Instant::now();
        board.report()?;
        least = least.min(asked.elapsed());
        if least < SLOW_ROUND_TRIP {
            return Ok(());
        }
    }
    log::warn!(
        "the sequencer on {port} takes {} ms to answer, which slows sweeps and can break a Pluto's stream; \
         set the latency timer of its USB bridge to 1 ms",
        least.as_millis()
    );
    Ok(())
}

impl Switch for SequencerSwitch {
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>> {
        self.board.hold(code)?;
        self.staged.clear();
        (self.base, self.silences) = (self.board.latest_report(), 0);
        Ok(None)
    }

    fn set_advance(&mut self, slots: f64) -> Result<()> {
        self.settings.advance = slots;
        self.board.set_skew(-slots)
    }

    fn has_off_state(&self) -> bool {
        self.settings.pins.has_off_state()
    }

    fn embed_codes(&mut self, frame: &Feed, _opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()> {
        self.staged.pop_front();
        self.heard = 0;
        let margins = self.margins();
        self.settings.pad(frame, margins, burst);
        // Correct the board's rounding to whole clock cycles by delaying the samples. Below 2.5 Msym/s half a
        // cycle is too small a part of a slot to matter.
        if self.settings.is_paced() {
            let start = (margins[0] as f64 + self.board.residual()) * self.settings.sps as f64;
            delay::place(&frame.samples, start, burst);
        }
        if self.trigger == Trigger::Detector {
            burst[..margins[0] * self.settings.sps].fill(MARKER);
            let silent = frame
                .samples
                .iter()
                .skip(self.settings.sps / 2)
                .step_by(self.settings.sps)
                .map(|&sample| sample == Complex32::ZERO);
            self.silences +=
                silent.clone().zip(silent.skip(1)).filter(|&(before, now)| before && !now).count() as u64;
        }
        self.board.confirm(self.staged.len())
    }

    fn keeps_time(&self) -> bool {
        true
    }

    fn is_triggered(&self) -> bool {
        true
    }

    fn look_ahead(&self) -> usize {
        let repeats = self.staged.back().is_some_and(Duration::is_zero);
        let most = if repeats { MOST_REPEATED_LOOK_AHEAD } else { MOST_LOOK_AHEAD };
        ((LOOK_AHEAD * self.settings.symbol_rate) as usize).min(most)
    }

    fn pacing(&self) -> Option<Pacing> {
        let load_time = self.staged.front().filter(|_| self.settings.is_paced())?.as_nanos() as i64;
        // Start bursts only at multiples of the whole number of board clock cycles that is nearest to one
        // slot. If that is exactly one slot, it is a whole number of samples too.
        let clock = Bitstream::External.clock();
        let grid = ((clock / self.settings.symbol_rate).round() * 1e9 / clock) as i64;
        Some(Pacing { load_time, grid })
    }

    fn burst_room(&self) -> usize {
        // Join frames only with a TX-active trigger, because an RF detector would trigger again after the
        // silence between two frames.
        let joins = self.settings.is_paced() && self.trigger == Trigger::TxActive;
        if joins { self.board.longest_burst().saturating_sub(self.margins()[0]) } else { 0 }
    }

    fn stage(&mut self, codes: &[u8]) -> Result<()> {
        self.codes.clear();
        self.codes.resize(self.margins()[0], 0);
        self.codes.extend(codes);
        self.staged.push_back(self.board.push(&self.codes, Start::Trigger)?);
        Ok(())
    }

    fn follow(&mut self, _start: i64, sample: usize) -> Result<()> {
        if (sample - self.heard) as f64 > KEEP_ALIVE * self.settings.symbol_rate * self.settings.sps as f64 {
            self.heard = sample;
            self.board.report()?;
        }
        Ok(())
    }

    fn resynchronise(&mut self, ended: u64, errors: &mut StreamErrors) -> Result<bool> {
        let report = self.board.report()?;
        let finished = |report: BoardCounts| report.played + report.underruns;
        if ended > 0 && finished(report) == 0 {
            let source = match self.trigger {
                Trigger::TxActive => {
                    format!("the wire from the radio's GPIO pin {}", self.settings.trigger_pin)
                }
                Trigger::Detector => "the RF detector, and that --gain is high enough to trip it".into(),
            };
            return Err(Error::Device(format!("no trigger reaches the sequencer; check {source}")));
        }
        // The board counts triggers that found no waiting frame, but cannot count those that never arrived.
        // Infer those from the bursts sent.
        let unseen = ended.saturating_sub(finished(report) - finished(self.base));
        let missed =
            unseen.max((report.missed_triggers - self.base.missed_triggers).saturating_sub(self.silences));
        errors.missed_triggers += missed;
        errors.sequencer_underruns = report.underruns;
        Ok(missed == 0)
    }
}
