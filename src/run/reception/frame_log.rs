//! The line of `--frame-log` for one frame.

use num_complex::Complex32;
use serde::Serialize;

use padsm_phy::chain::{Frame, TapResponses};
use padsm_phy::modem::MAX_NR;

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    frame: u64,
    ok: bool,
    start_sample: i64,
    snr_db: f64,
    carrier_offset: f64,
    carrier_offset_hz: Option<f64>,
    tap_gain_dbfs: &'a [f64],
    taps_alike: bool,
    bit_errors: Option<u64>,
    #[serde(flatten)]
    channel: Option<Channel<'a>>,
}

/// What only a wideband frame shows.
#[derive(Serialize)]
struct Channel<'a> {
    tap_delay_slots: &'a [f64],
    tap_delay_ns: Option<Vec<f64>>,
    response_start_slots: f64,
    response_sps: usize,
    /// By tap, antenna and time, as I and Q.
    tap_response: Vec<Vec<&'a [[f32; 2]]>>,
}

impl<'a> Channel<'a> {
    /// It leaves out the times at both ends at which every response is zero.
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

/// Times in slots, in nanoseconds if the symbol rate is known.
pub fn in_nanoseconds(slots: &[f64], symbol_rate: Option<f64>) -> Option<Vec<f64>> {
    symbol_rate.map(|rate| slots.iter().map(|slots| 1e9 * slots / rate).collect())
}

/// The line for the frame with this number in its transfer.
pub fn line(number: u64, frame: &Frame, symbol_rate: Option<f64>) -> String {
    let line = Line {
        version: 1,
        frame: number,
        ok: frame.payload.is_some(),
        start_sample: frame.start,
        snr_db: frame.snr_db,
        carrier_offset: frame.carrier_offset,
        carrier_offset_hz: symbol_rate.map(|rate| rate * frame.carrier_offset),
        tap_gain_dbfs: frame.tap_gain_db,
        taps_alike: frame.taps_alike,
        bit_errors: frame.bit_errors.map(|count| count.errors()),
        channel: frame.responses.map(|responses| Channel::new(responses, symbol_rate)),
    };
    serde_json::to_string(&line).expect("every key is a string") + "\n"
}
