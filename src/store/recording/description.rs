//! The format options for reading a recording, and the description for writing one.

use std::fmt;

use super::Datatype;
use padsm_phy::waveform::Waveform;

/// How to read sample files that lack metadata. A field that is set overrides any metadata.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Format {
    /// How each value is stored. It is required for raw samples without metadata.
    pub datatype: Option<Datatype>,
    /// The number of interleaved channels in each file. For raw samples the default is 1.
    pub channels: Option<usize>,
    /// Samples per second.
    pub sample_rate: Option<f64>,
    /// Whether to treat all files as sample-aligned from their start, ignoring any offsets, gaps, times and
    /// frequencies in their metadata.
    pub aligned: bool,
}

/// How a recording's samples are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Storage {
    /// 32-bit floats: SigMF's `cf32_le`.
    #[default]
    Cf32,
    /// 16-bit integers, which clip at a magnitude of 1: SigMF's `ci16_le`.
    Ci16,
}

impl fmt::Display for Storage {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Cf32 => "cf32_le",
            Self::Ci16 => "ci16_le",
        })
    }
}

/// The metadata of a new recording.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Description {
    /// A human-readable description of the recording.
    pub text: String,
    /// How the samples are stored.
    pub storage: Storage,
    /// The number of channels: one for each antenna.
    pub channels: usize,
    /// The pulse and its samples per slot.
    pub waveform: Waveform,
    /// Samples per second.
    pub sample_rate: Option<f64>,
    /// The symbol rate. It is needed only if it differs from the sample rate divided by the waveform's
    /// samples per slot.
    pub symbol_rate: Option<f64>,
    /// The frequency at the middle of the band, in hertz.
    pub frequency: Option<f64>,
}

impl Description {
    /// Describes a recording of floats, with no text, sample rate or frequency set.
    pub fn new(channels: usize, waveform: Waveform) -> Self {
        let (text, storage) = Default::default();
        Self { text, storage, channels, waveform, sample_rate: None, symbol_rate: None, frequency: None }
    }
}
