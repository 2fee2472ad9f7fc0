//! Determines a recording's waveform and symbol rate, from its metadata and from a flowgraph.

use super::{Flowgraph, Medium};
use crate::recording::Reader;
use crate::text::si;
use padsm_common::error::{Error, Result, require};
use padsm_phy::chain::Receiver;
use padsm_phy::waveform::RESAMPLED_SPS;

const SPS: &str = "waveform.sps";
const SYMBOL_RATE: &str = "waveform.symbol_rate";
/// If a recording's samples per slot are within this fraction of an integer, no resampler is used: timing
/// recovery absorbs the difference.
const WHOLE: f64 = 2e-4;

/// A flowgraph whose waveform and symbol rate have been set to match a recording.
pub struct Replay {
    pub flowgraph: Flowgraph,
    /// The symbol rate, if the recording or a user setting states it. `None` if only the flowgraph's default
    /// is available.
    pub symbol_rate: Option<f64>,
    /// The recording's samples per slot, if they are not a whole number.
    pub input_sps: Option<f64>,
}

impl Flowgraph {
    /// A receiver for a recording's antennas, with the waveform that its metadata states. Keys that were
    /// set through [`with`](Self::with) override the metadata. Set `waveform.symbol_rate` there for a
    /// recording whose samples per slot are not known or not whole.
    ///
    /// # Errors
    /// If the recording's waveform is not valid, or it has fewer than 3 or more than 256 samples per slot.
    pub fn recording_receiver(&self, recording: &Reader) -> std::result::Result<Receiver, Error> {
        self.for_recording(recording)?.receiver(recording)
    }

    /// Returns this flowgraph with the waveform and symbol rate taken from the recording's metadata, except
    /// for keys that the user set.
    pub(crate) fn for_recording(&self, recording: &Reader) -> Result<Replay> {
        let stated = recording.waveform.iter().filter(|(key, _)| !self.is_given(key));
        let stated = Vec::from_iter(stated.cloned());
        let known = |key| self.is_given(key) || stated.iter().any(|(stated, _)| *stated == key);
        let (mut flowgraph, mut input_sps) = (self.with_stated(&stated)?, None);
        match recording.sample_rate() {
            Some(sample_rate) if known(SYMBOL_RATE) => {
                let sps = sample_rate / flowgraph.symbol_rate();
                let is_whole = (sps / sps.round() - 1.0).abs() < WHOLE;
                let sps = if is_whole { sps.round() } else { sps };
                if !known(SPS) {
                    let ratio = spell_ratio(sample_rate, flowgraph.symbol_rate());
                    require!(
                        sps <= 256.0,
                        "{ratio}, and the limit is 256 samples per slot; decimate the \
                     recording first"
                    );
                    require!(
                        sps >= 3.0,
                        "{ratio}, and the least is 3 samples per slot; check the sample rate and the symbol \
                         rate, or record at a higher sample rate"
                    );
                    flowgraph = flowgraph.with_stated(&[(SPS, sps.ceil().to_string())])?;
                }
                input_sps = (!is_whole && RESAMPLED_SPS.contains(&sps)).then_some(sps);
            }
            Some(sample_rate) => {
                // Set the symbol rate, so that keys given in seconds convert correctly. This may fail
                // harmlessly for a normalised rate such as 1 S/s, which is below the key's range.
                let rate = sample_rate / flowgraph.waveform().sps() as f64;
                flowgraph = flowgraph.with_stated(&[(SYMBOL_RATE, rate.to_string())]).unwrap_or(flowgraph);
                flowgraph.setup.symbol_rate = rate;
            }
            None => {}
        }
        let is_known = known(SYMBOL_RATE) || recording.sample_rate().is_some();
        Ok(Replay { symbol_rate: is_known.then(|| flowgraph.symbol_rate()), flowgraph, input_sps })
    }

    fn with_stated(&self, stated: &[(&str, String)]) -> Result<Self> {
        if stated.is_empty() {
            return Ok(self.clone());
        }
        let mut builder = self.builder.clone();
        stated.iter().try_for_each(|(key, value)| builder.add(key, value, "the recording".into()))?;
        Ok(Self { backend: self.backend, ..builder.build_for_radio()? })
    }
}

impl Replay {
    /// Returns a receiver for `recording`. Fails if its sample rate, the symbol rate and the samples per slot
    /// contradict each other.
    pub fn receiver(&self, recording: &Reader) -> Result<Receiver> {
        let (sps, symbol_rate) = (self.flowgraph.waveform().sps() as f64, self.flowgraph.symbol_rate());
        if let (Some(sample_rate), None) = (recording.sample_rate(), self.input_sps)
            && (sample_rate / symbol_rate / sps - 1.0).abs() >= WHOLE
        {
            return Err(Error::Invalid(format!(
                "{}, but the recording or --sps says {sps}; correct --sps, --symbol-rate or --sample-rate",
                spell_ratio(sample_rate, symbol_rate)
            )));
        }
        let receiver = self.flowgraph.receiver_on(Medium::Recording, recording.channels())?;
        receiver.with_input_sps(self.input_sps.unwrap_or(sps))
    }
}

fn spell_ratio(sample_rate: f64, symbol_rate: f64) -> String {
    let sps = sample_rate / symbol_rate;
    format!("{} at {} is {sps:.2} samples per slot", si(sample_rate, "S/s"), si(symbol_rate, "sym/s"))
}
