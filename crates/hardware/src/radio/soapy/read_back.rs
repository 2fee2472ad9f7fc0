//! Reads every setting back from the radio, because drivers round or ignore values without reporting it.

use soapysdr::Direction;

use super::settings::prefix;
use super::{Device, RadioSettings};
use crate::radio::ReadBack;
use padsm_common::error::{Error, Result, require};
use padsm_common::text::si;
use padsm_phy::waveform::RESAMPLED_SPS;

/// The largest accepted relative error in the sample rate. The receiver can track 100 ppm between the two
/// radios.
pub const RATE_TOLERANCE: f64 = 20e-6;

impl RadioSettings {
    /// Whether `rate` equals the requested sample rate to within [`RATE_TOLERANCE`].
    pub fn is_sample_rate(&self, rate: f64) -> bool {
        (rate / self.sample_rate() - 1.0).abs() <= RATE_TOLERANCE
    }
}

impl Device {
    pub(super) fn refuse_rate(
        &self,
        settings: &RadioSettings,
        direction: Direction,
        what: &str,
        taken: Option<f64>,
    ) -> Error {
        let [low, high] = self
            .capabilities_of(direction)
            .map_or([0.0, f64::INFINITY], |capabilities| capabilities.sample_rate);
        let fix = match taken {
            _ if settings.sample_rate() < low => {
                format!("raise --sps or --symbol-rate until their product is {} or more", si(low, "S/s"))
            }
            _ if settings.sample_rate() > high => {
                format!("lower --sps or --symbol-rate until their product is {} or less", si(high, "S/s"))
            }
            Some(taken) => format!(
                "use --symbol-rate {:.2} at both ends, or another device.master_clock",
                taken / settings.sps as f64
            ),
            None => "use another --symbol-rate or --sps".into(),
        };
        Error::Invalid(format!(
            "the {} cannot run at {} ({what}); {fix}",
            self.name(),
            si(settings.sample_rate(), "S/s")
        ))
    }

    /// Reads the settings back and checks them against those requested. Call it after the streams exist,
    /// because creating a stream can change the sample rate.
    pub(super) fn read_back(&self, settings: &RadioSettings, direction: Direction) -> Result<ReadBack> {
        let (soapy, chain, name) = (&self.soapy, settings.chain(direction), self.name());
        let mut channels = Vec::new();
        for &channel in &chain.channels {
            let ask = || {
                Ok(ReadBack {
                    name: name.into(),
                    frequency: soapy.frequency(direction, channel)?,
                    sample_rate: soapy.sample_rate(direction, channel)?,
                    bandwidth: soapy.bandwidth(direction, channel)?,
                    gain: soapy.gain(direction, channel)?,
                    antenna: soapy.antenna(direction, channel)?,
                })
            };
            let read_back = self.checked("report its settings", ask())?;
            self.check_present("report its settings", direction)?;
            let resampled = settings.any_rate
                && direction == Direction::Rx
                && RESAMPLED_SPS.contains(&(read_back.sample_rate / settings.symbol_rate));
            if !settings.is_sample_rate(read_back.sample_rate) && !resampled {
                let what = format!("it gave {}", si(read_back.sample_rate, "S/s"));
                return Err(self.refuse_rate(settings, direction, &what, Some(read_back.sample_rate)));
            }
            require!(
                (read_back.frequency - settings.frequency).abs() <= 100.0 + 1e-6 * settings.frequency,
                "the {name} did not tune to {}, and is at {}; give a --freq within this unit's tuning range",
                si(settings.frequency, "Hz"),
                si(read_back.frequency, "Hz")
            );
            require!(
                chain.antenna.as_ref().is_none_or(|antenna| *antenna == read_back.antenna),
                "the {name} ignored the requested antenna port and kept the antenna {:?}; check \
                 device.{}_antenna",
                read_back.antenna,
                prefix(direction)
            );
            if let Some(width) =
                settings.bandwidth.filter(|width| (read_back.bandwidth / width - 1.0).abs() > 0.1)
            {
                log::warn!(
                    "the {name} gave a bandwidth of {} for {} requested; the run goes on with the radio's \
                     value",
                    si(read_back.bandwidth, "Hz"),
                    si(width, "Hz")
                );
            }
            channels.push(read_back);
        }
        Ok(channels.swap_remove(0))
    }

    /// Reads a channel's gain back, and warns if it differs from the gain asked for.
    pub(super) fn read_gain_back(
        &self,
        direction: Direction,
        channel: usize,
        asked: Option<f64>,
    ) -> Result<f64> {
        let gain = self.checked("report its gain", self.soapy.gain(direction, channel))?;
        if let Some(asked) = asked.filter(|asked| (gain - asked).abs() > 1.0) {
            log::warn!(
                "the {} gave a gain of {gain} dB for {asked} dB requested; the run goes on with the \
                 radio's value",
                self.name()
            );
        }
        Ok(gain)
    }
}
