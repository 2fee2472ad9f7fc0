//! One line of `--frame-log`. `docs/reference/logs.md` describes the keys.

use num_complex::Complex32;
use padsm_phy::chain::{Frame, FrameBlocks, FrameKind, TapResponses};
use padsm_phy::frame::{Fec, Header};
use padsm_phy::modem::{MAX_NR, Modem, Modulation};
use serde::Serialize;

use crate::jobs::SchemeInUse;
use crate::results::Row;

/// The MCS and frame format with which a frame was sent.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Mode {
    #[serde(flatten)]
    scheme: Option<SchemeInUse>,
    nt: usize,
    psk: usize,
    fec: &'static str,
    wideband: bool,
}

impl Mode {
    pub fn new(modem: Modem, modulation: Modulation, fec: Fec, wideband: bool) -> Self {
        let scheme = Some(SchemeInUse::new(modem, modulation));
        Self { scheme, nt: modulation.nt(), psk: modulation.psk(), fec: fec.name(), wideband }
    }

    pub fn of(frame: &Frame) -> Self {
        Self::new(frame.modem, frame.modulation, frame.fec, frame.responses.is_some())
    }

    pub fn of_header(header: &Header) -> Self {
        Self::new(header.modem, header.modulation, header.fec, header.format.is_wideband())
    }
}

/// One line of the frame log. A field that this process does not know is `None`.
#[derive(Default, Serialize)]
pub struct Line<'a> {
    pub version: u32,
    pub frame: u64,
    pub ok: bool,
    pub heard: Option<bool>,
    pub time_s: Option<f64>,
    pub user: u8,
    pub uplink: bool,
    pub control: bool,
    pub taps: Option<Vec<usize>>,
    #[serde(flatten)]
    pub mode: Mode,
    pub bytes: Option<usize>,
    pub start_sample: Option<i64>,
    pub snr_db: Option<f64>,
    pub carrier_offset: Option<f64>,
    pub carrier_offset_hz: Option<f64>,
    pub tap_gain_dbfs: Option<&'a [f64]>,
    pub taps_alike: Option<bool>,
    pub bit_errors: Option<u64>,
    /// The complex channel gains as `[I, Q]`, indexed by antenna and then by tap.
    pub channel: Option<Vec<Vec<[f32; 2]>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<[f64; 3]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_snr_db: Option<f64>,
    #[serde(flatten)]
    pub responses: Option<Responses<'a>>,
    #[serde(flatten)]
    pub preface: Row,
}

impl<'a> Line<'a> {
    /// Creates the log line of a frame that was sent, but that no receiver in this process measured.
    pub fn sent(number: u64, mode: Mode) -> Self {
        Self { version: 1, frame: number, mode, ..Self::default() }
    }

    /// The line of a frame whose header decoded.
    pub fn heard(number: u64, frame: &Frame<'a>, symbol_rate: Option<f64>) -> Self {
        let by_antenna = |gains: Vec<Complex32>| {
            let antennas = gains.len() / frame.modulation.nt();
            let row = |antenna| {
                gains.iter().skip(antenna).step_by(antennas).map(|gain| [gain.re, gain.im]).collect()
            };
            (0..antennas).map(row).collect()
        };
        Self {
            ok: frame.payload.is_some(),
            heard: Some(true),
            user: frame.address.user,
            uplink: frame.address.uplink,
            control: frame.kind() == FrameKind::Control,
            bytes: Some(frame.payload.map_or(frame.length, <[u8]>::len)),
            start_sample: Some(frame.start),
            snr_db: Some(frame.snr_db),
            carrier_offset: Some(frame.carrier_offset),
            carrier_offset_hz: symbol_rate.map(|rate| rate * frame.carrier_offset),
            tap_gain_dbfs: Some(frame.tap_gain_db),
            taps_alike: Some(frame.taps_alike),
            bit_errors: frame.bit_errors.map(|count| count.errors()),
            channel: frame.blocks.map(FrameBlocks::channel).map(by_antenna),
            responses: frame.responses.map(|responses| Responses::new(responses, symbol_rate)),
            ..Self::sent(number, Mode::of(frame))
        }
    }
}

/// The log fields that only a wideband frame has: tap delays and impulse responses.
#[derive(Serialize)]
pub struct Responses<'a> {
    tap_delay_slots: &'a [f64],
    tap_delay_ns: Option<Vec<f64>>,
    response_start_slots: f64,
    response_sps: usize,
    /// The impulse responses as `[I, Q]`, indexed by tap, antenna and time.
    tap_response: Vec<Vec<&'a [[f32; 2]]>>,
}

impl<'a> Responses<'a> {
    /// Builds the log fields, trimming the leading and trailing samples at which every response is zero.
    fn new(responses: TapResponses<'a>, symbol_rate: Option<f64>) -> Self {
        let antennas = |tap| (0..MAX_NR).map_while(move |antenna| responses.get(tap, antenna));
        let all = || (0..responses.delays().len()).flat_map(antennas);
        let is_set = |value: &Complex32| *value != Complex32::ZERO;
        let first = all().filter_map(|values| values.iter().position(is_set)).min().unwrap_or(0);
        let last = all().filter_map(|values| values.iter().rposition(is_set)).max().unwrap_or(0);
        let trimmed = |tap| antennas(tap).map(|values| bytemuck::cast_slice(&values[first..=last])).collect();
        Self {
            tap_delay_slots: responses.delays(),
            tap_delay_ns: in_nanoseconds(responses.delays(), symbol_rate),
            response_start_slots: responses.start() + first as f64 / responses.sps() as f64,
            response_sps: responses.sps(),
            tap_response: (0..responses.delays().len()).map(trimmed).collect(),
        }
    }
}

/// Converts times from slots to nanoseconds. Returns `None` if the symbol rate is unknown.
pub fn in_nanoseconds(slots: &[f64], symbol_rate: Option<f64>) -> Option<Vec<f64>> {
    symbol_rate.map(|rate| slots.iter().map(|slots| 1e9 * slots / rate).collect())
}
