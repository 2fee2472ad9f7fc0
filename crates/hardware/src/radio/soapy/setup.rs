//! Sets a device up, and makes its streams.

use soapysdr::{Args, Direction};

use super::read_back::RATE_TOLERANCE;
use super::{Capabilities, Device, Input, Model, Output, RadioSettings};
use padsm_common::error::{Result, require};
use padsm_common::text::si;

/// The B2xx's highest master clock while both channels run.
const B2XX_DUAL_CLOCK: f64 = 30.72e6;

impl Device {
    pub fn transmitter(&self, settings: &RadioSettings) -> Result<Output> {
        self.configure(settings, &[Direction::Tx])?;
        Output::open(self, settings, &settings.tx.channels)?.start(settings)
    }

    pub fn receiver(&self, settings: &RadioSettings) -> Result<Input> {
        self.configure(settings, &[Direction::Rx])?;
        Input::open(self, settings, false)
    }

    /// Opens the transmit and the receive stream. Each may move to a thread of its own.
    pub fn duplex(&self, settings: &RadioSettings) -> Result<(Output, Input)> {
        self.configure(settings, &[Direction::Tx, Direction::Rx])?;
        // A B210 cannot run one TX channel with two RX channels, so open the second TX channel too and send
        // zeros on it.
        let mut channels = settings.tx.channels.clone();
        if self.model() == Model::B2xx && settings.rx.channels.len() == 2 {
            let spare = channels[0] ^ 1;
            self.set_gain(Direction::Tx, spare, self.capabilities_of(Direction::Tx)?.gain[0])?;
            // Each channel has its own sample rate setting, and both are fed from one stream, so set the
            // spare channel's rate too.
            self.set_sample_rate(settings, Direction::Tx, spare)?;
            channels.push(spare);
        }
        let output = Output::open(self, settings, &channels)?;
        let input = Input::open(self, settings, true)?;
        Ok((output.start(settings)?, input))
    }

    fn configure(&self, settings: &RadioSettings, directions: &[Direction]) -> Result<()> {
        if let Some(source) = &settings.clock_source {
            self.require_listed("device.clock_source", source, &self.clock_sources()?)?;
            self.checked("set its clock source", self.soapy.set_clock_source(source.as_str()))?;
            let taken = self.checked("report its clock source", self.soapy.get_clock_source())?;
            require!(
                taken == *source,
                "the {} ignored the requested clock source and kept the clock source {taken:?}; check \
                 device.clock_source",
                self.name()
            );
        }
        if let Some(rate) =
            settings.master_clock.or_else(|| (self.model() == Model::B2xx).then(|| b2xx_clock(settings)))
        {
            self.set_master_clock(rate)?;
            let taken = self.checked("report its master clock", self.soapy.get_master_clock_rate())?;
            require!(
                (taken / rate - 1.0).abs() < RATE_TOLERANCE,
                "the {} gave a master clock of {} for {} requested; set device.master_clock to a rate that \
                 it supports",
                self.name(),
                si(taken, "Hz"),
                si(rate, "Hz")
            );
        }
        for &direction in directions {
            let capabilities = self.capabilities_of(direction)?;
            self.check_capabilities(settings, direction, &capabilities)?;
            for &channel in &settings.chain(direction).channels {
                self.configure_channel(settings, direction, channel, &capabilities)?;
            }
        }
        if settings.time_at_pps && directions.contains(&Direction::Tx) && self.is_timed() {
            // This call blocks until the next PPS edge, for up to 2 s.
            self.checked("set its time at a PPS edge", self.soapy.set_hardware_time(Some("UNKNOWN_PPS"), 0))?;
        }
        Ok(())
    }

    fn configure_channel(
        &self,
        settings: &RadioSettings,
        direction: Direction,
        channel: usize,
        capabilities: &Capabilities,
    ) -> Result<()> {
        let (soapy, chain, [low, high]) = (&self.soapy, settings.chain(direction), capabilities.gain);
        if self.checked("describe its gain", soapy.has_gain_mode(direction, channel))?
            && direction == Direction::Rx
        {
            self.checked("turn its AGC off", soapy.set_gain_mode(direction, channel, false))?;
        }
        // Tuning and starting can radiate, so the transmitter stays at its lowest gain until it streams zeros.
        let gain =
            if direction == Direction::Tx { low } else { chain.gain.unwrap_or(((low + high) / 2.0).round()) };
        self.set_gain(direction, channel, gain)?;
        self.set_sample_rate(settings, direction, channel)?;
        if let Some(antenna) = settings.antenna(direction, &capabilities.antennas) {
            self.checked("select its antenna", soapy.set_antenna(direction, channel, antenna))?;
        }
        let mut tuning = Args::new();
        if settings.lo_offset != 0.0 {
            let parts = self.checked("describe its tuner", soapy.list_frequencies(direction, channel))?;
            require!(
                parts.len() > 1,
                "the {} has no digital mixer for an LO offset; set device.lo_offset = \"off\"",
                self.name()
            );
            tuning.set("OFFSET", settings.lo_offset.to_string());
        }
        self.checked("tune", soapy.set_frequency(direction, channel, settings.frequency, tuning))?;
        settings.bandwidth.map_or(Ok(()), |width| {
            self.checked("set its bandwidth", soapy.set_bandwidth(direction, channel, width))
        })
    }

    fn set_sample_rate(&self, settings: &RadioSettings, direction: Direction, channel: usize) -> Result<()> {
        let set = || {
            let taken = self.soapy.set_sample_rate(direction, channel, settings.sample_rate());
            taken.map_err(|error| self.refuse_rate(settings, direction, &error.message, None))
        };
        set()?;
        // Retry once on a Pluto. Its driver sets the FPGA's divider before it loads the FIR filter that a low
        // rate needs, so the first attempt after power-up fails and the second succeeds.
        let taken = self.checked("report its sample rate", self.soapy.sample_rate(direction, channel))?;
        if self.is_pluto() && !settings.is_sample_rate(taken) { set() } else { Ok(()) }
    }

    pub(super) fn set_gain(&self, direction: Direction, channel: usize, gain: f64) -> Result<()> {
        self.checked("set its gain", self.soapy.set_gain(direction, channel, gain))
    }
}

/// Returns the highest B2xx master clock, valid with both channels on, that is a power of two times the
/// sample rate.
fn b2xx_clock(settings: &RadioSettings) -> f64 {
    let factor = (B2XX_DUAL_CLOCK / settings.sample_rate()).clamp(1.0, 256.0);
    settings.sample_rate() * factor.log2().floor().exp2()
}
