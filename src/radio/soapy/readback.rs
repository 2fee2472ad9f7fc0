//! Reads every setting back, because drivers coerce and refuse in silence.

use soapysdr::Direction;

use super::settings::prefix;
use super::{Device, Settings};
use crate::error::{Error, Result, require};
use crate::text::si;

/// How far the sample rate may be out. The receiver follows 100 ppm between the two radios.
pub const RATE_TOLERANCE: f64 = 20e-6;

/// What one direction came to, as the device reports it.
#[derive(Clone, Debug)]
pub struct Actual {
    pub device: String,
    pub frequency: f64,
    pub sample_rate: f64,
    pub bandwidth: f64,
    pub gain: f64,
    pub antenna: String,
}

impl Device {
    pub(super) fn refuse_rate(
        &self,
        settings: &Settings,
        direction: Direction,
        what: &str,
        taken: Option<f64>,
    ) -> Error {
        let [low, high] = self.offer(direction).map_or([0.0, f64::INFINITY], |offer| offer.sample_rate);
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

    /// Call this once the streams exist, because making one can change the rate.
    pub(super) fn read_back(&self, settings: &Settings, direction: Direction) -> Result<Actual> {
        let (soapy, chain, name) = (&self.soapy, settings.chain(direction), self.name());
        let mut channels = Vec::new();
        for &channel in &chain.channels {
            let ask = || {
                Ok(Actual {
                    device: name.into(),
                    frequency: soapy.frequency(direction, channel)?,
                    sample_rate: soapy.sample_rate(direction, channel)?,
                    bandwidth: soapy.bandwidth(direction, channel)?,
                    gain: soapy.gain(direction, channel)?,
                    antenna: soapy.antenna(direction, channel)?,
                })
            };
            let actual = self.checked("report its settings", ask())?;
            if (actual.sample_rate / settings.sample_rate() - 1.0).abs() > RATE_TOLERANCE {
                let what = format!("it gave {}", si(actual.sample_rate, "S/s"));
                return Err(self.refuse_rate(settings, direction, &what, Some(actual.sample_rate)));
            }
            require!(
                (actual.frequency - settings.frequency).abs() <= 100.0 + 1e-6 * settings.frequency,
                "the {name} did not tune to {}, and is at {}; give a --freq that this unit reaches",
                si(settings.frequency, "Hz"),
                si(actual.frequency, "Hz")
            );
            require!(
                chain.antenna.as_ref().is_none_or(|antenna| *antenna == actual.antenna),
                "the {name} kept the antenna {:?}; check device.{}_antenna",
                actual.antenna,
                prefix(direction)
            );
            if let Some(width) =
                settings.bandwidth.filter(|width| (actual.bandwidth / width - 1.0).abs() > 0.1)
            {
                log::warn!(
                    "the {name} gave a bandwidth of {} for {}",
                    si(actual.bandwidth, "Hz"),
                    si(width, "Hz")
                );
            }
            channels.push(actual);
        }
        Ok(channels.swap_remove(0))
    }

    /// The gain that a channel really has, with a warning if it is not the one asked for.
    pub(super) fn read_gain_back(
        &self,
        direction: Direction,
        channel: usize,
        asked: Option<f64>,
    ) -> Result<f64> {
        let gain = self.checked("report its gain", self.soapy.gain(direction, channel))?;
        if let Some(asked) = asked.filter(|asked| (gain - asked).abs() > 1.0) {
            log::warn!("the {} gave a gain of {gain} dB for {asked} dB", self.name());
        }
        Ok(gain)
    }
}
