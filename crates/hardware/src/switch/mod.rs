//! Getting tap codes out to a real switch, in step with a radio's samples.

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
    /// Drops whatever is scheduled and selects one code. If a sample comes back, the code holds for
    /// as long as the radio sends that sample.
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>>;

    /// Replaces `burst` with the samples to send for the oldest staged frame. A frame that `opens_burst` gets
    /// the lead-in before it.
    fn embed_codes(&mut self, frame: &Feed, opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()>;

    /// Whether code 0 turns every tap off. Without such a state, some tap stays selected in its place.
    fn has_off_state(&self) -> bool {
        true
    }

    /// Whether each frame has to be a burst of its own, because the switch keeps its own time.
    fn keeps_time(&self) -> bool {
        false
    }

    /// How many slots it likes to be told of before the radio gets them.
    fn look_ahead(&self) -> usize {
        0
    }

    /// What the oldest staged frame's burst has to keep to, if the switch plays faster than it loads.
    fn pacing(&self) -> Option<Pacing> {
        None
    }

    /// The slots of frames that may be joined and staged as one, to save the pauses between their bursts.
    fn burst_room(&self) -> usize {
        0
    }

    /// Tells it of a frame's tap codes.
    fn stage(&mut self, _codes: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Keeps up with the burst that starts at `start` on the radio's clock, as far as `sample`.
    fn follow(&mut self, _start: i64, _sample: usize) -> Result<()> {
        Ok(())
    }

    /// Counts its stream errors, once the radio has run dry after `ended` bursts since the last
    /// [`hold`](Self::hold). False if it is out of step, which only a `hold` puts right.
    fn resynchronise(&mut self, _ended: u64, _errors: &mut StreamErrors) -> Result<bool> {
        Ok(true)
    }
}

/// When a burst may start, in nanoseconds on the radio's clock.
#[derive(Clone, Copy)]
pub struct Pacing {
    /// The time that the switch needs between the burst before and this one. It is 0 for a repeated frame.
    pub load_time: i64,
    /// It starts at a multiple of this, so that every trigger meets the same phase of the switch's clock.
    pub grid: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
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

/// What the switch is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// A tap for each slot.
    Data,
    /// A tap for each dwell.
    Sweep,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub control: Control,
    pub symbol_rate: f64,
    pub sps: usize,
    /// How many slots ahead of the samples the codes go out.
    pub advance: f64,
    /// The seconds of silence before each frame, in which the radio's amplifier starts.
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

impl Control {
    pub const NAMES: [(&str, Self); 4] = [
        ("none", Self::None),
        ("gpio", Self::Gpio),
        ("sequencer", Self::Sequencer),
        ("in-band", Self::InBand),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// Why a device cannot do a job this way, if it cannot.
    pub fn obstacle(self, device: &Device, job: Job) -> Result<Option<&'static str>> {
        Ok(match self {
            Self::Gpio if device.gpio_banks()?.is_empty() => Some("it has no GPIO"),
            Self::Gpio if device.model() == Model::X4xx => Some(X4XX_GPIO),
            Self::Gpio if job == Job::Data && !device.is_timed() => {
                Some("it has no clock to time its GPIO by")
            }
            Self::InBand if !device.passes_low_bits() => Some("its own sample format is not 16 bits wide"),
            Self::InBand if device.model() == Model::X3xx => x310_core::obstacle(device)?,
            _ => None,
        })
    }
}

impl Settings {
    /// Sets the switch up for these codes, with no tap selected.
    pub fn open(&self, device: &Device, job: Job, codes: &[u8]) -> Result<Box<dyn Switch>> {
        if let Some(reason) = self.control.obstacle(device, job)? {
            let works = |control: Control| control.obstacle(device, job).is_ok_and(|reason| reason.is_none());
            let choices =
                Control::NAMES[1..].iter().filter(|(_, control)| works(*control)).map(|(name, _)| name);
            return Err(Error::Invalid(format!(
                "the {} cannot do --switch {}: {reason}; it can do {}, or none with --nt 1",
                device.name(),
                self.control.name(),
                list(choices)
            )));
        }
        if self.control != Control::None {
            codes.iter().try_for_each(|&code| self.pins.check_code(code))?;
            if !self.pins.has_off_state() {
                log::warn!(
                    "switch.table has no none=, so the switch is never off: a sweep cannot measure its noise floor, \
                     and tap 0 stays selected between frames and on exit"
                );
            }
        }
        Ok(match self.control {
            Control::None => Box::new(Unswitched(Self { advance: 0.0, ..self.clone() })),
            Control::Gpio => Box::new(gpio::Gpio::open(device, self, job, codes)?),
            Control::Sequencer => Box::new(triggered::Triggered::open(device, self, job)?),
            Control::InBand => Box::new(in_band::InBand::open(device, self)?),
        })
    }

    /// Whether the switch plays faster than it loads, so that its bursts need [`Pacing`].
    pub fn is_paced(&self) -> bool {
        self.control == Control::Sequencer && sequencer::needs_head_start(self.symbol_rate)
    }

    /// The socket on which the radio with this switch hears the waveguide. Without the X310's core, in-band codes
    /// need a running transmitter. That takes `TX/RX` for itself, so the waveguide reaches `RX2` by a circulator.
    pub fn rx_port(&self, device: &Device) -> Result<RxPort> {
        let transmits = self.control == Control::InBand && x310_core::find(device)?.is_none();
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
struct Unswitched(Settings);

impl Switch for Unswitched {
    fn hold(&mut self, _code: u8) -> Result<Option<Complex32>> {
        Ok(None)
    }

    fn embed_codes(&mut self, frame: &Feed, opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()> {
        self.0.pad(frame, self.0.margins(0, opens_burst), burst);
        Ok(())
    }
}
