//! Measures a curve's points on radios. The channel is sounded once, to choose the taps and to feed the
//! symbol-level model.

use num_complex::Complex32;
use padsm_common::error::{Result, require};
use padsm_common::math::{narrow, to_db};
use padsm_phy::frame::frame_slots;

use super::emulated::model;
use super::tally::{ErrorCounter, PointLimits, Tally};
use super::{CurvePoint, PointTotals};
use crate::flowgraph::Flowgraph;
use crate::jobs::Control;
use crate::measurement::Paths;
use crate::run::taps::RadioBench;
use crate::run::{Framer, run};

/// The symbol-level model simulates at least this many frames.
const MODEL_FRAMES: u64 = 256;

/// Sounds the channel for the symbol-level model, and runs the RSSI sweep from which the taps are chosen.
pub fn prepare(bench: &mut RadioBench, flowgraph: &Flowgraph, control: &mut Control) -> Result<()> {
    bench.sound(flowgraph, control)?;
    bench.open(flowgraph, control)?.0.close()
}

/// Measures one point on the radios, or returns `None` if cancelled. The radios are reopened with this
/// point's settings.
pub fn point(
    bench: &mut RadioBench,
    flowgraph: &Flowgraph,
    (value, limits): (f64, PointLimits),
    control: &mut Control,
    show: impl Fn(&mut Control, f64, &dyn Fn() -> String),
) -> Result<Option<CurvePoint>> {
    let available = flowgraph.available_taps()?;
    require!(
        bench.paths.as_ref().is_none_or(|paths| paths.taps() >= available),
        "the taps cannot change along a curve on radios, because the channel is measured only once; vary \
         another key"
    );
    let (mut radios, chosen) = bench.open(flowgraph, control)?;
    let taps = chosen.tap_order;
    let mut counter = ErrorCounter::new(flowgraph, flowgraph.radio_receiver(&radios.source)?, 0);
    let frame_samples = frame_slots(&flowgraph.header()) * flowgraph.waveform().sps();
    run(&mut Framer::endless(flowgraph, &taps)?, &mut radios, &mut counter, |source, _, counter| {
        counter.due.end = source.frames;
        counter.give_up_on_old_frames(frame_samples);
        let spent = limits.spent(&counter.tally);
        show(control, spent, &|| counter.tally.status());
        source.frames < limits.frames && spent < 1.0 && !control.is_cancelled()
    })?;
    radios.close()?;
    if control.is_cancelled() {
        return Ok(None);
    }
    radios.errors().warn();
    let mut tally = counter.finish();
    let modelled =
        bench.paths.as_ref().and_then(|paths| model_at_measured_snr(paths, flowgraph, &taps, &tally));
    tally.model = modelled.unwrap_or_default();
    let mut point = CurvePoint::new(value, PointTotals::new(flowgraph, &[tally], false, [&*taps]));
    point.goodput_bps *= radios.sink.mean_rate().map_or(1.0, |rate| rate / flowgraph.symbol_rate());
    Ok(Some(point))
}

/// Runs the symbol-level model on the sounded gains, at the SNR that the receiver measured. Returns
/// `[bit errors, bits]`.
fn model_at_measured_snr(
    paths: &Paths,
    flowgraph: &Flowgraph,
    taps: &[usize],
    tally: &Tally,
) -> Option<[u64; 2]> {
    let snr = tally.mean_snr()?;
    let mut flowgraph = flowgraph.clone();
    flowgraph.nr = flowgraph.nr.min(paths.antennas());
    let links =
        taps.iter().flat_map(|&tap| (0..flowgraph.nr).map(move |antenna| narrow(paths.gain(tap, antenna))));
    let gains = Vec::from_iter(links);
    let power = gains.iter().map(Complex32::norm_sqr).map(f64::from).sum::<f64>() / gains.len() as f64;
    Some(model(&flowgraph, gains, to_db(snr / power), tally.frames.max(MODEL_FRAMES), 1))
}
