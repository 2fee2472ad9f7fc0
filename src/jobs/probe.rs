//! The `probe` job: reports a radio's capabilities, and the symbol rates at which it can run a link.

mod throughput;

use serde::{Serialize, Serializer};

pub use throughput::Throughput;

use super::Control;
use crate::flowgraph::Flowgraph;
use crate::text::{list, si};
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::soapy::{Capabilities, Device, Model};
use padsm_hardware::switch::sequencer::{protocol::UNPACK_RATE, sustained_rate};
use padsm_hardware::switch::{Purpose, SwitchControl, highest_gpio_rate};
use padsm_phy::waveform::tap_code;

/// Asks a device what it offers, times its GPIO and tries a flowgraph on it, as `padsm probe` does.
/// Nothing goes on the air.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Probe {
    /// The flowgraph of the link to try on the device.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device, such as `driver=uhd`.
    pub device: String,
}

/// The result of a [`Probe`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ProbeResult {
    /// The radio's model, such as `B210`.
    pub name: String,
    /// The device's transmit capabilities.
    pub tx: Capabilities,
    /// The device's receive capabilities.
    pub rx: Capabilities,
    /// Whether the device has a hardware clock for timed bursts and commands.
    pub timed: bool,
    /// The reference sources that the device's clock can lock to.
    pub clock_sources: Vec<String>,
    /// The names of the device's GPIO banks.
    pub gpio_banks: Vec<String>,
    /// What each switch control method can do on this device.
    #[serde(serialize_with = "by_name")]
    pub switches: Vec<SwitchSupport>,
    /// Whether the flowgraph's link can run on this device.
    pub fits: bool,
    /// If the link cannot run: the reason, and what to change.
    pub problem: Option<String>,
    /// Whether this host and its link to the radio are fast enough.
    #[serde(flatten)]
    pub throughput: Throughput,
}

/// What one switch control method can do on a device.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SwitchSupport {
    /// The method's name, as a value of `switch.control`.
    #[serde(skip)]
    pub name: &'static str,
    /// Whether the method can switch taps slot by slot, as data frames need.
    pub data: bool,
    /// Whether the method can switch taps for an RSSI sweep.
    pub sweep: bool,
    /// The highest symbol rate for data with this method.
    pub highest_symbol_rate: Option<f64>,
    /// In words: the highest symbol rate and what limits it, or why the method cannot be used.
    #[serde(skip)]
    pub(crate) summary: String,
}

fn by_name<S: Serializer>(switches: &[SwitchSupport], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(switches.iter().map(|support| (support.name, support)))
}

impl Probe {
    /// Creates a job that probes `device` for the link in `flowgraph`.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>) -> Self {
        Self { flowgraph, device: device.into() }
    }

    /// Probes the device. This drives the flowgraph's GPIO pins to the state that selects no tap. Progress is
    /// counted in switch control methods.
    ///
    /// # Errors
    /// If the device cannot be opened or fails, or the job is cancelled. A link that the device cannot run is
    /// reported in the result, not as an error.
    pub fn run(&self, control: &mut Control) -> Result<ProbeResult, Error> {
        let device = Device::open(&self.device)?;
        let ([tx, rx], mut switches, ways) = (device.capabilities()?, Vec::new(), SwitchControl::NAMES);
        for (done, (name, way)) in (0..).zip(ways) {
            if control.is_cancelled() {
                return Err(Error::interrupted());
            }
            control.status(done, Some(ways.len() as u64), || format!("trying the switch {name}"));
            switches.push(self.support(&device, way, &tx)?);
        }
        control.finish(ways.len() as u64, |_| {});
        let transmitter = self.try_transmitter(&device, &tx);
        // Test the settings on the receiver only, which transmits nothing. The transmitter uses the same
        // rates and frequencies.
        let receiver = self.flowgraph.fitted_to(&device).and_then(|settings| device.receiver(&settings));
        let problem = receiver.as_ref().err().or(transmitter.as_ref().err()).map(Error::to_string);
        let throughput = Throughput::measure(&self.flowgraph, receiver.ok(), device.is_real_time())?;
        Ok(ProbeResult {
            name: device.name().into(),
            tx,
            rx,
            timed: device.is_timed(),
            clock_sources: device.clock_sources()?,
            gpio_banks: device.gpio_banks()?,
            switches,
            fits: problem.is_none(),
            problem,
            throughput,
        })
    }

    fn support(&self, device: &Device, way: SwitchControl, tx: &Capabilities) -> Result<SwitchSupport> {
        let streamed = tx.sample_rate[1] / self.flowgraph.waveform().sps() as f64;
        let limit = match way.obstacle(device, Purpose::Data)? {
            _ if tx.channels == 0 => Err("it cannot transmit".into()),
            Some(reason) => Err(reason.into()),
            None => self.own_limit(way, device).map_err(|error| error.to_string()),
        };
        let limit = limit.map(|own| {
            own.filter(|own| own.0 < streamed).unwrap_or((streamed, "by its claimed sample rate"))
        });
        let needs = match way {
            SwitchControl::None => "; for --nt 1 only",
            SwitchControl::Gpio => "",
            SwitchControl::Sequencer => {
                " for continuous data, or 50 Msym/s with pauses between frames; needs the board"
            }
            SwitchControl::InBand if device.model() == Model::X3xx => "; the FPGA has the core",
            SwitchControl::InBand => "; needs the FPGA core",
        };
        Ok(SwitchSupport {
            name: way.name(),
            data: limit.is_ok(),
            sweep: way != SwitchControl::None && way.obstacle(device, Purpose::Sweep)?.is_none(),
            highest_symbol_rate: limit.as_ref().ok().map(|(rate, _)| *rate),
            summary: match limit {
                Ok((rate, how)) if rate.is_finite() => format!("up to {}, {how}{needs}", si(rate, "sym/s")),
                Ok((_, how)) => format!("no limit {how}{needs}"),
                Err(reason) => format!("cannot carry data: {reason}"),
            },
        })
    }

    /// Returns the highest symbol rate that the switch control method itself allows, with a phrase that says
    /// what sets the limit.
    fn own_limit(&self, way: SwitchControl, device: &Device) -> Result<Option<(f64, &'static str)>> {
        let Flowgraph { hardware, modulation, .. } = &self.flowgraph;
        Ok(match way {
            SwitchControl::Gpio => Some((highest_gpio_rate(device, &hardware.switch)?, "as just measured")),
            SwitchControl::Sequencer => {
                let rate = sustained_rate(modulation.nt());
                Some((
                    rate,
                    if rate < UNPACK_RATE {
                        "limited by the board's serial line"
                    } else {
                        "limited by the board's logic"
                    },
                ))
            }
            SwitchControl::None | SwitchControl::InBand => None,
        })
    }

    /// Sets up the switch, and checks the sample rate against the transmitter's range, without starting the
    /// transmitter.
    fn try_transmitter(&self, device: &Device, tx: &Capabilities) -> Result<()> {
        let (hardware, highest) = (&self.flowgraph.hardware, self.flowgraph.propagation.environment.taps - 1);
        hardware.switch.open(device, Purpose::Data, &[tap_code(highest)])?;
        let (rate, [low, high]) = (hardware.device.sample_rate(), tx.sample_rate);
        require!(
            tx.channels == 0 || hardware.device.is_sample_rate(rate.max(low).min(high)),
            "the {} sends at {} to {}, and not at {}; change --symbol-rate or --sps",
            device.name(),
            si(low, "S/s"),
            si(high, "S/s"),
            si(rate, "S/s")
        );
        Ok(())
    }
}

impl ProbeResult {
    /// Returns the human-readable report, as (label, text) lines.
    pub(crate) fn lines(&self) -> Vec<(&'static str, String)> {
        let timing = match self.timed {
            true => "timed bursts",
            false => "no timestamps, so it may lose samples without reporting it",
        };
        let sources =
            (!self.clock_sources.is_empty()).then(|| format!("; sources {}", list(&self.clock_sources)));
        let switch = |support: &SwitchSupport| format!("{:<10} {}\n", support.name, support.summary);
        vec![
            ("Radio", self.name.clone()),
            ("Transmit", self.tx.to_string()),
            ("Receive", self.rx.to_string()),
            ("Clock", format!("{timing}{}", sources.unwrap_or_default())),
            ("GPIO", if self.gpio_banks.is_empty() { "none".into() } else { list(&self.gpio_banks) }),
            ("Switch", self.switches.iter().map(switch).collect()),
            ("Host", self.throughput.summary[0].clone()),
            ("Host link", self.throughput.summary[1].clone()),
        ]
    }
}
