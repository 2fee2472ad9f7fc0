//! The ways to move a real tap switch in step with a radio's samples: timed GPIO, the sequencer, and in-band codes.

mod delay;
mod gpio;
mod header;
pub mod in_band;
pub mod pins;
pub mod sequencer;
pub mod skew;
mod triggered;
pub mod x310_core;

use num_complex::Complex32;

pub use gpio::highest_rate as highest_gpio_rate;

use crate::radio::StreamErrors;
use crate::radio::soapy::{Device, Model, RxPort};
use padsm_common::error::{Error, Result};
use padsm_common::text::list;
use padsm_phy::waveform::Feed;
use pins::Pins;

/// Why no pin of an X4xx can be used.
const X4XX_GPIO: &str = "its GPIO pins move only after UHD's set_gpio_src, which SoapyUHD does not offer";

/// A way to move the switch. Dropping one leaves no tap selected.
///
/// For each frame a sender calls [`stage`](Self::stage), then [`embed_codes`](Self::embed_codes), and then
/// [`follow`](Self::follow) as it writes the burst.
pub trait Switch: Send {
    /// Drops any schedule and selects one code. If this returns a sample, the code is selected only while the radio
    /// keeps sending that sample.
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>>;

    /// Replaces `burst` with the samples to send for the oldest staged frame. A frame that `opens_burst` gets
    /// the lead-in before it.
    fn embed_codes(&mut self, frame: &Feed, opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()>;

    /// Changes [`SwitchSettings::advance`]. Call it between bursts, and call [`hold`](Self::hold) next.
    fn set_advance(&mut self, slots: f64) -> Result<()>;

    /// Whether code 0 turns every tap off. Without such a state, some tap stays selected in its place.
    fn has_off_state(&self) -> bool {
        true
    }

    /// Whether the switch runs on its own timing, so that each frame has to be a burst of its own.
    fn keeps_time(&self) -> bool {
        false
    }

    /// Whether the start of a burst triggers the schedule. A burst that starts late then takes the wrong taps.
    fn is_triggered(&self) -> bool {
        false
    }

    /// How many slots should be staged ahead of the samples.
    fn look_ahead(&self) -> usize {
        0
    }

    /// The constraints on the start of the next burst, in the sequencer's burst mode.
    fn pacing(&self) -> Option<Pacing> {
        None
    }

    /// The slots of frames that may be joined and staged as one, to save the pauses between their bursts.
    fn burst_room(&self) -> usize {
        0
    }

    /// Announces a frame's tap codes, ahead of its samples.
    fn stage(&mut self, _codes: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Issues the commands that are due up to `sample`, in the burst that starts at `start` on the radio's clock.
    fn follow(&mut self, _start: i64, _sample: usize) -> Result<()> {
        Ok(())
    }

    /// Adds the switch's errors to `errors`. Call it when the radio's buffer is empty, `ended` bursts after the
    /// last [`hold`](Self::hold). Returns false if the switch is out of step, which only a `hold` corrects.
    fn resynchronise(&mut self, _ended: u64, _errors: &mut StreamErrors) -> Result<bool> {
        Ok(true)
    }
}

/// When a burst may start, in nanoseconds on the radio's clock.
#[derive(Clone, Copy)]
pub struct Pacing {
    /// The time that the switch needs between the burst before and this one. It is 0 for a repeated frame.
    pub load_time: i64,
    /// The burst starts at a multiple of this, so that every trigger meets the same phase of the switch's clock.
    pub grid: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SwitchControl {
    None,
    Gpio,
    Sequencer,
    InBand,
}

/// What starts the sequencer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    TxActive,
    Detector,
}

/// What the switch is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A tap for each slot.
    Data,
    /// A tap for each dwell.
    Sweep,
}

#[derive(Clone, Debug)]
pub struct SwitchSettings {
    pub control: SwitchControl,
    pub symbol_rate: f64,
    pub sps: usize,
    /// How many slots ahead of the samples the codes go out.
    pub advance: f64,
    /// Whether a link that has a receiver measures the advance for itself.
    pub calibrates: bool,
    /// The seconds of silence at the start of each burst, in which the radio's amplifier turns on.
    pub lead_in: f64,
    pub tx_channel: usize,
    pub pins: Pins,
    pub gpio_bank: Option<String>,
    /// Whether GPIO pins have to read back as they were written.
    pub readback: bool,
    pub port: Option<String>,
    pub trigger: Option<Trigger>,
    pub trigger_pin: u8,
    /// How fast the sequencer's clock runs against the radio's, as a fraction.
    pub clock_offset: f64,
}

impl SwitchControl {
    pub const NAMES: [(&str, Self); 4] = [
        ("none", Self::None),
        ("gpio", Self::Gpio),
        ("sequencer", Self::Sequencer),
        ("in-band", Self::InBand),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// The reason why `device` cannot use this control for `purpose`, or `None` if it can.
    pub fn obstacle(self, device: &Device, purpose: Purpose) -> Result<Option<&'static str>> {
        Ok(match self {
            Self::Gpio if device.gpio_banks()?.is_empty() => Some("it has no GPIO"),
            Self::Gpio if device.model() == Model::X4xx => Some(X4XX_GPIO),
            Self::Gpio if purpose == Purpose::Data && !device.is_timed() => {
                Some("it has no clock to time its GPIO by")
            }
            Self::InBand if !device.passes_low_bits() => Some("its own sample format is not 16 bits wide"),
            Self::InBand if device.model() == Model::X3xx => x310_core::obstacle(device)?,
            _ => None,
        })
    }
}

impl SwitchSettings {
    /// Sets the switch up for these codes, with no tap selected.
    pub fn open(&self, device: &Device, purpose: Purpose, codes: &[u8]) -> Result<Box<dyn Switch>> {
        if let Some(reason) = self.control.obstacle(device, purpose)? {
            let works = |control: SwitchControl| {
                control.obstacle(device, purpose).is_ok_and(|reason| reason.is_none())
            };
            let choices =
                SwitchControl::NAMES[1..].iter().filter(|(_, control)| works(*control)).map(|(name, _)| name);
            return Err(Error::Invalid(format!(
                "the {} cannot do --switch {}: {reason}; it can do {}, or none with --nt 1",
                device.name(),
                self.control.name(),
                list(choices)
            )));
        }
        if self.control != SwitchControl::None {
            codes.iter().try_for_each(|&code| self.pins.check_code(code))?;
            if !self.pins.has_off_state() {
                log::warn!(
                    "switch.table has no none=, so the switch is never off: a sweep cannot measure its noise floor, \
                     and tap 0 stays selected between frames and on exit"
                );
            }
        }
        Ok(match self.control {
            SwitchControl::None => Box::new(Unswitched(Self { advance: 0.0, ..self.clone() })),
            SwitchControl::Gpio => Box::new(gpio::Gpio::open(device, self, purpose, codes)?),
            SwitchControl::Sequencer => Box::new(triggered::SequencerSwitch::open(device, self, purpose)?),
            SwitchControl::InBand => Box::new(in_band::InBand::open(device, self)?),
        })
    }

    /// Whether the switch plays faster than it loads, so that its bursts need [`Pacing`].
    pub fn is_paced(&self) -> bool {
        self.control == SwitchControl::Sequencer && sequencer::needs_head_start(self.symbol_rate)
    }

    /// The socket on which the radio with this switch hears the waveguide. Without the X310's core, in-band codes
    /// need a running transmitter. That takes `TX/RX` for itself, so the waveguide reaches `RX2` by a circulator.
    pub fn rx_port(&self, device: &Device) -> Result<RxPort> {
        let transmits = self.control == SwitchControl::InBand && x310_core::find(device)?.is_none();
        Ok(if transmits { RxPort::Separate } else { RxPort::Shared })
    }

    /// The silent slots before and after a frame: those that `advance` moves its codes into, `spare` more at each
    /// end, and the lead-in if the frame opens a burst.
    fn margins(&self, spare: usize, opens_burst: bool) -> [usize; 2] {
        let [before, after] =
            [self.advance, -self.advance].map(|slots| slots.max(0.0).ceil() as usize + spare);
        let lead_in = if opens_burst { (self.lead_in * self.symbol_rate).ceil() as usize } else { 0 };
        [before + lead_in, after]
    }

    /// Replaces `burst` with a frame's samples between silent margins.
    fn pad(&self, frame: &Feed, [before, after]: [usize; 2], burst: &mut Vec<Complex32>) {
        burst.clear();
        burst.resize(before * self.sps, Complex32::ZERO);
        burst.extend(&frame.samples);
        burst.resize(burst.len() + after * self.sps, Complex32::ZERO);
    }
}

/// A plain antenna or a cable.
struct Unswitched(SwitchSettings);

impl Switch for Unswitched {
    fn set_advance(&mut self, _slots: f64) -> Result<()> {
        Ok(())
    }

    fn hold(&mut self, _code: u8) -> Result<Option<Complex32>> {
        Ok(None)
    }

    fn embed_codes(&mut self, frame: &Feed, opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()> {
        self.0.pad(frame, self.0.margins(0, opens_burst), burst);
        Ok(())
    }
}
