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

/// The explanation, for error messages, of why an X4xx's GPIO pins cannot be used.
const X4XX_GPIO: &str = "its GPIO pins move only after UHD's set_gpio_src, which SoapyUHD does not offer";

/// A method of controlling the tap switch. Dropping it leaves no tap selected.
///
/// For each frame a sender calls [`stage`](Self::stage), then [`embed_codes`](Self::embed_codes), and then
/// [`follow`](Self::follow) as it writes the burst.
pub trait Switch: Send {
    /// Discards any queued tap schedule and selects one tap `code`. If this returns a sample, the switch is
    /// in-band, and the code stays selected only while the radio keeps sending that sample.
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>>;

    /// Replaces `burst` with the samples to transmit for `frame`, the oldest staged frame, adding any padding
    /// and in-band codes. If it `opens_burst`, the amplifier's lead-in of silence goes first.
    fn embed_codes(&mut self, frame: &Feed, opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()>;

    /// Changes [`SwitchSettings::advance`]. Call it between bursts, and call [`hold`](Self::hold) next.
    fn set_advance(&mut self, slots: f64) -> Result<()>;

    /// Whether code 0 turns every tap off. If not, code 0 leaves some tap selected.
    fn has_off_state(&self) -> bool {
        true
    }

    /// Whether the switch runs on its own clock, so that each frame must be a separate burst to limit drift.
    fn keeps_time(&self) -> bool {
        false
    }

    /// Whether the start of a burst triggers the tap schedule. If so, a burst that starts late radiates
    /// through the wrong taps.
    fn is_triggered(&self) -> bool {
        false
    }

    /// Returns how many slots of tap codes should be passed to [`stage`](Self::stage) before their samples
    /// are written.
    fn look_ahead(&self) -> usize {
        0
    }

    /// The constraints on the start of the next burst, in the sequencer's burst mode.
    fn pacing(&self) -> Option<Pacing> {
        None
    }

    /// Returns the most slots of frames that may be joined into one burst, to avoid the pauses between
    /// bursts.
    fn burst_room(&self) -> usize {
        0
    }

    /// Gives the switch a frame's tap codes, before that frame's samples are written.
    fn stage(&mut self, _codes: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Issues the commands that are due up to `sample`, in the burst that starts at `start` on the radio's clock.
    fn follow(&mut self, _start: i64, _sample: usize) -> Result<()> {
        Ok(())
    }

    /// Adds the switch's error counts to `errors`. Call it when the radio's buffer is empty; `ended` is the
    /// number of bursts since the last [`hold`](Self::hold). Returns false if the switch has lost step, which
    /// only a `hold` corrects.
    fn resynchronise(&mut self, _ended: u64, _errors: &mut StreamErrors) -> Result<bool> {
        Ok(true)
    }
}

/// Constraints on when the next burst may start, in nanoseconds on the radio's clock.
#[derive(Clone, Copy)]
pub struct Pacing {
    /// The pause that the switch needs after the previous burst, to load the next burst's tap sequence. It is
    /// 0 for a repeated frame.
    pub load_time: i64,
    /// The burst must start at a multiple of this time, so that every trigger meets the same phase of the
    /// switch's clock.
    pub grid: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SwitchControl {
    None,
    Gpio,
    Sequencer,
    InBand,
}

/// The signal that triggers the sequencer at the start of a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    TxActive,
    Detector,
}

/// Whether the switch is opened to send data or only to sweep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Data frames, in which the tap changes every slot.
    Data,
    /// An RSSI sweep, in which the tap changes only once per dwell.
    Sweep,
}

#[derive(Clone, Debug)]
pub struct SwitchSettings {
    pub control: SwitchControl,
    pub symbol_rate: f64,
    pub sps: usize,
    /// How many slots ahead of the samples the codes go out.
    pub advance: f64,
    /// Whether a run that has a receiver should measure `advance` by itself.
    pub calibrates: bool,
    /// The seconds of silence at the start of each burst, in which the radio's amplifier turns on.
    pub lead_in: f64,
    pub tx_channel: usize,
    pub pins: Pins,
    pub gpio_bank: Option<String>,
    /// Whether to verify that the GPIO pins read back as they were written.
    pub readback: bool,
    pub port: Option<String>,
    pub trigger: Option<Trigger>,
    pub trigger_pin: u8,
    /// The sequencer's clock offset relative to the radio's, as a fraction: 1e-6 for 1 ppm fast.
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
                Some("it has no hardware clock for timed GPIO writes")
            }
            Self::InBand if !device.passes_low_bits() => Some(
                "its own sample format is not 16 bits wide, so the tap codes in the low bits would be lost",
            ),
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
                    "switch.table has no none= entry, so the switch is never off: a sweep cannot measure \
                     its noise floor, and tap 0 stays selected between frames and on exit. If the switch \
                     has an off state, add its levels as none="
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

    /// Whether the sequencer plays slots faster than it can load them, so that bursts need the pauses of
    /// [`Pacing`].
    pub fn is_paced(&self) -> bool {
        self.control == SwitchControl::Sequencer && sequencer::needs_head_start(self.symbol_rate)
    }

    /// Returns the connector on which a radio with this switch receives from the waveguide. Without the
    /// X310's core, in-band codes need a running transmitter. That occupies `TX/RX`, so the waveguide must
    /// reach `RX2` through a circulator.
    pub fn rx_port(&self, device: &Device) -> Result<RxPort> {
        let transmits = self.control == SwitchControl::InBand && x310_core::find(device)?.is_none();
        Ok(if transmits { RxPort::Separate } else { RxPort::Shared })
    }

    /// Returns the number of silent slots `[before, after]` a frame: room for `advance` to shift its codes,
    /// `spare` more at each end, and the amplifier's lead-in if the frame opens a burst.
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

/// The `Switch` for a radio with no switch, such as one on a plain antenna or a cable.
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
